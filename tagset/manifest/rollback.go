package manifest

import (
	"context"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// rolledBackAt returns the time, in milliseconds, before which revalidations of a build
// may have been undone, or 0. That is the start of the namespace's present epoch, unless
// the build is known to have lost nothing before it.
//
// A build's field since names the epoch for which that is known, by its start: one
// in which Begin made the build, or else the first. A build without it is in the first.
func rolledBackAt(state epoch.State, since string) int64 {
	if since == began(state) || since == "" && state.Epoch == epoch.First {
		return 0
	}
	return state.Began/1000 + 1
}

func began(state epoch.State) string { return strconv.FormatInt(state.Began, 10) }

// defaultSince returns since for a build that a write makes. After a rollback, that may
// be an old build of which nothing was left.
func defaultSince(state epoch.State) string {
	if state.Epoch == epoch.First {
		return began(state)
	}
	return "0"
}

// guard notices when Redis has gone back in time, for all of a namespace's builds. It
// sends nothing until it is used, and nothing while it is not.
type guard struct {
	config  epoch.Config
	epochs  *epoch.Guard
	history *purgehistory.Writer
	checked atomic.Pointer[time.Time] // when the last check began
}

func newGuard(namespace string, config epoch.Config) *guard {
	history := purgehistory.NewWriter(purgehistory.Config{Runner: config.Runner, Namespace: namespace, Logger: config.Logger})
	config.Prefix, config.Layout = string(keyname.Manifests(namespace)), "manifest"
	config.Lost = func(ctx context.Context, reason string) {
		history.Add(telemetry.WithReason(ctx, reason), purgehistory.Change{Kind: purgehistory.Rollback, Names: []string{config.Prefix}, Uncounted: true})
	}
	return &guard{config: config, epochs: epoch.New(config), history: history}
}

func (g *guard) close() {
	g.epochs.Close()
	g.history.Close()
}

// started reports whether the namespace is known to have an epoch.
func (g *guard) started() bool { return g.epochs.Last().ID != "" }

// checkServer refuses a server that cannot be guarded, and writes nothing.
func (g *guard) checkServer(ctx context.Context) error {
	if g.started() {
		return nil
	}
	config := g.config
	config.ReadOnly = true
	trial := epoch.New(config)
	defer trial.Close()
	_, err := trial.Check(ctx)
	return err
}

// refresh checks the server if that is due, and returns the latest state. It begins
// the first epoch if there is none.
func (g *guard) refresh(ctx context.Context) (epoch.State, error) {
	var err error
	if !g.started() {
		g.checked.Store(new(time.Now()))
		_, err = g.epochs.Adopt(ctx, false)
	} else if last := g.checked.Load(); time.Since(*last) > epoch.CheckEvery && g.checked.CompareAndSwap(last, new(time.Now())) {
		_, err = g.epochs.Check(ctx)
	}
	return g.epochs.Last().State, err
}

// read runs a script, and returns the state that its reply belongs to.
func (g *guard) read(ctx context.Context, call runner.Call) (rueidis.RedisMessage, epoch.State, error) {
	if _, err := g.refresh(ctx); err != nil {
		return rueidis.RedisMessage{}, epoch.State{}, err
	}
	r, err := g.epochs.Read(ctx, []runner.Call{call}, nil)
	if err != nil {
		return rueidis.RedisMessage{}, epoch.State{}, err
	}
	return r.Replies[0], r.State, nil
}
