package bus

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var (
	errLost   = errors.New("notices were lost")
	errNoHead = errors.New("nothing has been written yet")
)

// session is the life of one subscription. It has a connection of its own, so
// that a slow watcher holds up no other command.
func (b *Bus) session(ctx context.Context, ready func()) (worked bool, err error) {
	conn, _, err := b.Runner.Dedicate(ctx, b.Runner.Client())
	if err != nil {
		return false, fmt.Errorf("subscribe: %w", err)
	}
	defer conn.Close()
	defer b.Trust(time.Time{}) // first, as closing a stalled connection takes a second

	links := newChain()
	broken := conn.SetPubSubHooks(rueidis.PubSubHooks{OnMessage: func(m rueidis.PubSubMessage) { b.receive(m.Message, links) }})
	step, cancel := b.Runner.Step(ctx)
	err = conn.Do(step, conn.B().Subscribe().Channel(b.Channel).Build()).Error()
	cancel()
	if err != nil {
		return false, fmt.Errorf("subscribe: %w", b.Runner.Explain(ctx, err))
	}

	asked := time.Now()
	at, err := b.readHeads(ctx)
	if err != nil {
		return false, err
	}
	// Whatever is read from now on is at least as new as these heads.
	b.NotifyRemote(tagevict.Notice{All: true})
	for {
		b.Trust(asked.Add(notice.TrustFor))
		ready()
		for next := asked.Add(notice.Heartbeat); ; next = time.Now().Add(notice.Heartbeat) {
			select {
			case <-ctx.Done():
				return true, ctx.Err()
			case err := <-broken:
				return true, errors.Join(errLost, err)
			case <-time.After(time.Until(next)):
			}
			if !b.Idle() {
				break
			}
			// Trust runs out, but the tiers keep their copies: the next reading
			// of the heads shows whether the chains have held meanwhile.
			links.follow(at)
			links.age()
		}
		links.age()
		asked = time.Now()
		heads, err := b.readHeads(ctx)
		if err != nil {
			return true, err
		}
		for late := time.After(notice.TrustFor - notice.Heartbeat); !links.advance(at, heads); {
			select {
			case <-links.grown:
			case <-late:
				return true, errLost
			case err := <-broken:
				return true, errors.Join(errLost, err)
			case <-ctx.Done():
				return true, ctx.Err()
			}
		}
	}
}

// receive applies a notice before it links it, so that trust never covers a
// notice that the watchers have not had.
func (b *Bus) receive(text string, links *chain) {
	m, err := Decode(text)
	if err != nil {
		b.Lost(context.Background())
		return
	}
	if binary.BigEndian.Uint64(m.token[:]) != b.origin.Load() {
		b.NotifyRemote(m.Notice)
	}
	links.link(m.previous, m.token)
}

// readHeads returns the token of each chain's latest notice. A missing head
// gets a new token, to which no chain leads: it may have been lost along with a
// notice.
func (b *Bus) readHeads(ctx context.Context) ([]token, error) {
	calls := make([]runner.Call, len(b.Heads))
	for i := range calls {
		calls[i] = runner.Call{Command: "GET", Keys: b.Heads[i : i+1], Repeatable: true}
	}
	heads := make([]token, len(calls))
	for i, reply := range b.Runner.DoAll(ctx, calls) {
		if reply.Err == nil && reply.Message.IsNil() {
			if b.ReadOnly {
				return nil, errNoHead
			}
			heads[i] = b.newToken()
			// With GET, the reply is nil unless a writer was quicker.
			create := runner.Call{Command: "SET", Keys: calls[i].Keys, Args: []string{string(heads[i][:]), "NX", "GET"}}
			reply.Message, reply.Err = b.Runner.Do(ctx, create)
		}
		if reply.Err != nil {
			return nil, fmt.Errorf("heartbeat: %w", reply.Err)
		}
		if text, err := reply.Message.ToString(); err == nil {
			heads[i] = token{}
			copy(heads[i][:], text)
		}
	}
	return heads, nil
}
