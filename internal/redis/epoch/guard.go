// Package epoch notices when Redis has gone back in time, before anything is read.
//
// A restart from a snapshot, or the promotion of a replica that lagged, brings back
// what was purged. So the keys of a shard, which share a prefix and a slot, have a
// state key that names their epoch and the run of the server that it belongs to:
//
//  1. Reads use a dedicated connection, which never reconnects or follows a
//     redirection. Every reply on it comes from one run of one server.
//  2. Before its first read, that run is compared with the state's. If they differ,
//     a new epoch begins, and the owner takes data of any other for a miss.
//  3. Every read fetches the state too. If that is not the one that was checked, or
//     its clock is lower than one seen before, the connection is checked again.
//
// Writes need no such connection. One that reaches a server that has gone back is
// part of an epoch that ends before the next read.
package epoch

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/tasks"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// CheckEvery is how often a Guard's owner should call Check.
const CheckEvery = 2 * time.Second

// ErrChanged says that a call did nothing, because its shard has another layout or epoch
// than the caller relied on. It can be made again once the caller has looked them up.
var ErrChanged = fmt.Errorf("%w: the namespace's shards keep changing", store.ErrUnavailable)

// errCheckAgain is for Runner.Retry.
var errCheckAgain = errors.New("the shard's state keeps changing")

// Config describes a Guard.
type Config struct {
	Runner *runner.Runner
	Prefix string // of the shard's keys; it has a hash tag, and is no key itself
	Layout string // one word, which all users of the shard must agree on

	ReadOnly          bool
	KeepAfterRollback bool
	WaitReplicas      int

	// Confirm, unless it is nil, can refuse a state before anything is read under it.
	Confirm func(ctx context.Context, state State) error

	// Lost, unless it is nil, is called in the one process that finds a rollback.
	Lost func(ctx context.Context, reason string)

	Logger    *slog.Logger
	Telemetry telemetry.Source
}

// Guard watches one shard.
type Guard struct {
	config    Config
	key       string
	tasks     *tasks.Group
	rollbacks *telemetry.Counter

	current atomic.Pointer[Checked]   // nil while there is no connection
	last    atomic.Pointer[Checked]   // outlives its connection
	highest atomic.Int64              // the highest clock seen
	changed atomic.Pointer[time.Time] // when a change was last made in the epoch of last
	turn    chan struct{}             // held during a check
}

// Checked is the outcome of a check.
type Checked struct {
	State
	Server Server

	// Void says that the shard's data must not be used. That happens only to a
	// read-only Guard, which cannot begin an epoch.
	Void bool

	conn     rueidis.DedicatedClient
	primary  string // under Sentinel, the address that conn leads to
	at       time.Time
	replicas int64 // the most that the server was seen to have
}

// New returns a Guard. It sends nothing.
func New(config Config) *Guard {
	g := &Guard{config: config, key: Key(config.Prefix), tasks: tasks.New(), turn: make(chan struct{}, 1)}
	g.rollbacks = config.Telemetry.Counter("tagevict.store.rollbacks", "Times a shard was found to have gone back in time")
	g.last.Store(&Checked{})
	return g
}

// Close closes the connection. Later calls fail.
func (g *Guard) Close() {
	g.turn <- struct{}{}
	defer func() { <-g.turn }()
	g.drop(g.current.Load())
	g.tasks.Close()
}

// Last returns the latest check that succeeded, which is zero before the first.
func (g *Guard) Last() *Checked { return g.last.Load() }

// Observe notes a clock that a reply on any connection has shown.
func (g *Guard) Observe(clock int64) {
	for seen := g.highest.Load(); clock > seen && !g.highest.CompareAndSwap(seen, clock); {
		seen = g.highest.Load()
	}
}

// Changed is Observe for the reply to a purge or a write that was made in an epoch. A primary
// that has been replaced may go on taking those, and the next check is to make up for them.
func (g *Guard) Changed(epoch string, clock int64) {
	if g.Observe(clock); epoch == g.Last().Epoch {
		g.changed.Store(new(time.Now()))
	}
}

func (g *Guard) changedWithin(d time.Duration) bool {
	at := g.changed.Load()
	return at != nil && time.Since(*at) < d
}

// Reading is the outcome of Read.
type Reading struct {
	State
	Checked *Checked
	Replies []rueidis.RedisMessage // to the calls
	Values  []rueidis.RedisMessage // of the keys
}

// Read sends repeatable calls and then an MGET of the state and the keys, in that
// order and in one round trip. If it succeeds, and Checked.Void is false, no
// change that was acknowledged in the state's epoch has been lost.
func (g *Guard) Read(ctx context.Context, calls []runner.Call, keys []string) (r Reading, err error) {
	calls = append(calls[:len(calls):len(calls)], runner.Call{Command: "MGET", Keys: []string{g.key}, Args: keys})
	err = g.config.Runner.Retry(ctx, func(step context.Context) (err error) {
		if r.Checked = g.current.Load(); r.Checked == nil || r.Checked.primary != g.primary() {
			if r.Checked, err = g.connect(step, r.Checked, nil); err != nil {
				return err
			}
		}
		highest := g.highest.Load()
		if r.Replies, err = g.config.Runner.DoOn(step, r.Checked.conn, calls...); err != nil {
			if ctx.Err() == nil && leadsElsewhere(err) {
				g.drop(r.Checked)
			}
			return err
		}
		values, _ := r.Replies[len(calls)-1].ToArray()
		if len(values) != 1+len(keys) {
			return runner.Final(fmt.Errorf("%w: it answers MGET wrongly", store.ErrUnsupported))
		}
		if r.State, err = stateIn(&values[0]); err != nil {
			return runner.Final(err)
		}
		if r.ID != r.Checked.ID || r.Clock < highest && !r.Checked.Void {
			g.drop(r.Checked)
			return errCheckAgain
		}
		g.Observe(r.Clock)
		r.Replies, r.Values = r.Replies[:len(calls)-1], values[1:]
		return nil
	})
	return r, err
}

// Current returns the latest check, after making one if there is no connection.
func (g *Guard) Current(ctx context.Context) (*Checked, error) {
	if c := g.current.Load(); c != nil {
		return c, nil
	}
	return g.checkWith(ctx, nil)
}

// Recheck is Current for a caller that has found, on another connection, that the
// state no longer starts with id.
func (g *Guard) Recheck(ctx context.Context, id string) (*Checked, error) {
	if c := g.current.Load(); c != nil && strings.HasPrefix(c.ID, id) {
		g.drop(c)
	}
	return g.Current(ctx)
}

// Check compares the server with the state now, and begins an epoch if it must.
func (g *Guard) Check(ctx context.Context) (*Checked, error) { return g.checkWith(ctx, &update{}) }

// Adopt is Check for a shard whose data is from before there were epochs. If it has
// no state, its epoch is First. evicting says that it may lack keys that had no TTL.
func (g *Guard) Adopt(ctx context.Context, evicting bool) (*Checked, error) {
	return g.checkWith(ctx, &update{epoch: First, evicting: evicting})
}

// Repaired is Check for an owner that has made up for evicted keys since an earlier
// check. It clears State.Evicting, unless more may have been evicted meanwhile.
func (g *Guard) Repaired(ctx context.Context, since *Checked) (*Checked, error) {
	return g.checkWith(ctx, &update{repaired: since.Evicting})
}

func (g *Guard) checkWith(ctx context.Context, wanted *update) (c *Checked, err error) {
	err = g.config.Runner.Retry(ctx, func(step context.Context) (err error) {
		c, err = g.connect(step, nil, wanted)
		return err
	})
	return c, err
}

// connect returns a checked connection other than outdated. If wanted is nil, one that
// another caller has checked meanwhile will do.
func (g *Guard) connect(step context.Context, outdated *Checked, wanted *update) (*Checked, error) {
	select {
	case g.turn <- struct{}{}:
		defer func() { <-g.turn }()
	case <-step.Done():
		return nil, step.Err()
	}
	if g.tasks.Closed() {
		return nil, runner.Final(store.ErrClosed)
	}
	old, c := g.current.Load(), &Checked{primary: g.primary()}
	switch {
	case old != nil && old != outdated && wanted == nil:
		return old, nil
	case old != nil && old.primary == c.primary:
		c.conn = old.conn
	default:
		g.drop(old)
		var err error
		if c.conn, err = g.config.Runner.Pin(step); err != nil {
			return nil, err
		}
	}
	if wanted == nil {
		wanted = &update{}
	}
	if err := g.check(step, c, *wanted); err != nil {
		g.current.Store(nil)
		g.tasks.Go(c.conn.Close)
		return nil, err
	}
	g.last.Store(c)
	g.current.Store(c)
	return c, nil
}

// drop closes a connection in the background, since that takes a second if it has
// stalled.
func (g *Guard) drop(c *Checked) {
	if c != nil && g.current.CompareAndSwap(c, nil) {
		g.tasks.Go(c.conn.Close)
	}
}

// primary returns the address that Sentinel has last named. A former primary may go
// on answering for many seconds.
func (g *Guard) primary() string {
	client := g.config.Runner.Client()
	if client.Mode() != rueidis.ClientModeSentinel {
		return ""
	}
	// With SendToReplicas a replica is among the nodes, and may change places with the primary.
	return strings.Join(slices.Sorted(maps.Keys(client.Nodes())), " ")
}

// leadsElsewhere reports an error after which only another connection can succeed.
func leadsElsewhere(err error) bool {
	reply, ok := rueidis.IsRedisErr(err)
	if !ok {
		return true
	}
	_, moved := reply.IsMoved()
	return moved
}

func stateIn(reply *rueidis.RedisMessage) (State, error) {
	text, _ := reply.ToString() // empty for nil
	return Parse(text)
}
