package versioned_test

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/versioned/kv"
)

// redisBackend uses one Redis server as a plain key-value store, to show that
// kv.Backend is enough for a store across a network.
type redisBackend struct{ client rueidis.Client }

const swapOne = `
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], unpack(ARGV, 2))
return 1`

func setArgs(item kv.Item) []string {
	if item.TTL == 0 {
		return []string{string(item.Value)}
	}
	return []string{string(item.Value), "PX", strconv.FormatInt(item.TTL.Milliseconds(), 10)}
}

func (redisBackend) Now() time.Time { return time.Now() }

func (b redisBackend) Get(ctx context.Context, keys []string) ([][]byte, error) {
	replies, err := b.client.Do(ctx, b.client.B().Mget().Key(keys...).Build()).ToArray()
	values := make([][]byte, len(replies))
	for i := range replies {
		values[i], _ = replies[i].AsBytes() // fails only for nil
	}
	return values, err
}

func (b redisBackend) Set(ctx context.Context, items []kv.Item) (err error) {
	commands := make([]rueidis.Completed, len(items))
	for i, item := range items {
		commands[i] = b.client.B().Arbitrary("SET").Keys(item.Key).Args(setArgs(item)...).Build()
	}
	for _, result := range b.client.DoMulti(ctx, commands...) {
		err = errors.Join(err, result.Error())
	}
	return err
}

func (b redisBackend) Delete(ctx context.Context, keys []string) error {
	return b.client.Do(ctx, b.client.B().Del().Key(keys...).Build()).Error()
}

func (b redisBackend) CompareAndSwap(ctx context.Context, swaps []kv.Swap) (swapped []bool, err error) {
	commands := make([]rueidis.Completed, len(swaps))
	for i, swap := range swaps {
		commands[i] = b.client.B().Eval().Script(swapOne).Numkeys(1).Key(swap.Key).Arg(string(swap.Old)).Arg(setArgs(swap.Item)...).Build()
	}
	for _, result := range b.client.DoMulti(ctx, commands...) {
		done, err := result.AsBool()
		if err != nil {
			return nil, err
		}
		swapped = append(swapped, done)
	}
	return swapped, nil
}

func (b redisBackend) Publish(ctx context.Context, channel string, message []byte) error {
	return b.client.Do(ctx, b.client.B().Publish().Channel(channel).Message(string(message)).Build()).Error()
}

// Subscribe uses a dedicated connection, which does not reconnect.
func (b redisBackend) Subscribe(ctx context.Context, channel string, receive func([]byte)) error {
	conn, _ := b.client.Dedicate()
	defer conn.Close()
	return conn.Receive(ctx, conn.B().Subscribe().Channel(channel).Build(), func(m rueidis.PubSubMessage) { receive([]byte(m.Message)) })
}
