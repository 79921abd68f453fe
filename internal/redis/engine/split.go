package engine

import (
	"cmp"
	"context"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// part is the share of a request that one call carries to one shard.
type part struct {
	shard   *shard
	indexes []int // into the request
}

// split divides n items among the shards, in parts that weigh at most capacity,
// and groups the parts in rounds that have at most one for each shard. A round
// is one pipeline. Sending one at a time keeps the order of a key's writes, and
// lets other clients in between.
func (e *Engine) split(shards, n, capacity int, item func(i int) (key string, weight int)) (rounds [][]part) {
	var open [keyname.ClusterShards]struct{ round, at, weight int }
	for i := range n {
		key, weight := item(i)
		index := keyname.ShardOf(key, shards)
		o := &open[index]
		if o.round == 0 || o.weight+weight > capacity {
			if o.round++; o.round > len(rounds) {
				rounds = append(rounds, nil)
			}
			o.at, o.weight = len(rounds[o.round-1]), 0
			rounds[o.round-1] = append(rounds[o.round-1], part{shard: &e.shards[index]})
		}
		p := &rounds[o.round-1][o.at]
		p.indexes, o.weight = append(p.indexes, i), o.weight+weight
	}
	return rounds
}

// splitKeys is split for keys, at most `most` to a part, and fewer if they are
// long.
func (e *Engine) splitKeys(shards int, keys []string, most int) [][]part {
	return e.split(shards, len(keys), most, func(i int) (string, int) { return keys[i], 1 + len(keys[i])/1024 })
}

// sendRounds makes a call of each part and hands over its reply. take returns how
// many of the part's items the reply answers; the rest are sent again. It stops
// after the first pipeline with an error.
func (e *Engine) sendRounds(ctx context.Context, rounds [][]part, build func(part) runner.Call, take func(part, *rueidis.RedisMessage) (int, error)) (err error) {
	for _, round := range rounds {
		for len(round) > 0 {
			calls := make([]runner.Call, len(round))
			for i, p := range round {
				calls[i] = build(p)
			}
			var rest []part
			for i, reply := range e.run.DoAll(ctx, calls) {
				p, answered := round[i], 0
				if reply.Err == nil {
					answered, reply.Err = take(p, &reply.Message)
				}
				if err = cmp.Or(err, reply.Err); answered < len(p.indexes) {
					rest = append(rest, part{shard: p.shard, indexes: p.indexes[answered:]})
				}
			}
			if round = rest; err != nil {
				return err
			}
		}
	}
	return nil
}

// pick appends the part's items to out.
func pick[T any](out, items []T, p part) []T {
	for _, i := range p.indexes {
		out = append(out, items[i])
	}
	return out
}
