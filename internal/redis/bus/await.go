package bus

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/redis/listen"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/tasks"
)

const (
	// longestWait is a lease, and a margin for clocks that run at different rates.
	longestWait = notice.TrustFor + notice.TrustFor/50

	// upkeepTimeout bounds the calls that only shorten a wait.
	upkeepTimeout = notice.TrustFor / 2
)

var releaseScript = runner.Load("bus/release.lua")

var resubscribe = backoff.Policy{First: 10 * time.Millisecond, Max: time.Second}

// Await returns nil once no other store's tier can serve what the changes with these
// receipts have outdated. That takes a round trip, or about a second if a tier does
// not answer. It fails only if ctx ends, the bus is closed, or a receipt is damaged.
func (b *Bus) Await(ctx context.Context, receipts ...string) error {
	var tallies []*tally
	for _, receipt := range receipts {
		if receipt == "" {
			continue
		}
		registry, prefix, _ := strings.Cut(receipt, "|")
		h, leases, ok := parseRegistry(registry)
		if !ok || prefix == "" {
			return fmt.Errorf("%w: the key %s is damaged, and can be deleted", store.ErrFormat, limits.Quote(registryKey(prefix)))
		}
		if leases = slices.DeleteFunc(leases, func(l lease) bool { return l.id() == b.id }); len(leases) > 0 {
			tallies = append(tallies, b.inbox.expect(prefix, h, leases))
		}
	}
	if len(tallies) == 0 {
		return nil
	}
	start, listening := time.Now(), b.listening()
	if confirmed(ctx, tallies, pauses(listening).First) {
		return nil
	}
	// This goes on if ctx ends. Otherwise callers with short deadlines would never get
	// as far as removing a dead tier's lease.
	_, err := tasks.Detach(ctx, b.tasks, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, b.poll(b.tasks.Bound(ctx), tallies, start, listening)
	}, nil)
	if err != nil {
		return fmt.Errorf("wait for memory tiers: %w", err)
	}
	return nil
}

// pauses says when a wait reads the registries: sooner if it cannot count on confirmations.
func pauses(listening bool) backoff.Policy {
	if listening {
		return backoff.Policy{First: 40 * time.Millisecond, Max: notice.Heartbeat / 2}
	}
	return backoff.Policy{First: 2 * time.Millisecond, Max: notice.Heartbeat / 2}
}

// confirmed waits for the tallies, and reports whether all were done in time.
func confirmed(ctx context.Context, tallies []*tally, patience time.Duration) bool {
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for _, t := range tallies {
		select {
		case <-t.done:
		case <-timer.C:
			return false
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// poll is the rest of a wait whose confirmations are late, or may have been missed. It
// follows the registries until the leases have run out, and then removes those.
func (b *Bus) poll(ctx context.Context, tallies []*tally, start time.Time, listening bool) error {
	// A server that has lost one registry has lost others. One wait does for them all.
	var unknown []lease
	if leases, _ := b.inbox.missing(tallies); slices.ContainsFunc(leases, lease.unknown) {
		unknown = slices.Concat(slices.Collect(maps.Values(b.readRegistries(ctx, b.currentLayout().prefixes)))...)
		unknown = slices.DeleteFunc(unknown, func(l lease) bool { return !l.unknown() })
		start = time.Now()
	}
	for try := 0; time.Since(start) < longestWait; try++ {
		_, prefixes := b.inbox.missing(tallies)
		registries := b.readRegistries(ctx, prefixes)
		for _, t := range tallies {
			if registry, ok := registries[t.prefix]; ok {
				b.inbox.compare(t, registry)
			}
		}
		if !listening {
			b.upkeep(ctx, publish(b.config.Channel, reminder))
		}
		if confirmed(ctx, tallies, min(pauses(listening).Pause(try), longestWait-time.Since(start))) {
			return nil
		}
		if ctx.Err() != nil {
			return store.ErrClosed
		}
	}
	if leases, prefixes := b.inbox.missing(tallies); len(leases) > 0 {
		b.lapsed.Add(ctx, 1)
		b.release(ctx, limits.Distinct(append(prefixes, b.currentLayout().prefixes...)), append(leases, unknown...))
	}
	return nil
}

// readRegistries returns the leases of each shard whose registry can be read.
func (b *Bus) readRegistries(ctx context.Context, prefixes []string) map[string][]lease {
	calls := make([]runner.Call, len(prefixes))
	for i, prefix := range prefixes {
		calls[i] = runner.Call{Command: "GET", Keys: []string{registryKey(prefix)}, Repeatable: true}
	}
	registries := map[string][]lease{}
	for i, reply := range b.upkeep(ctx, calls...) {
		text, _ := reply.Message.ToString() // empty after an error
		if _, leases, ok := parseRegistry(text); ok {
			registries[prefixes[i]] = leases
		}
	}
	return registries
}

// release removes leases, unless they have been renewed. If it fails, the next change
// waits for them, and tries again.
func (b *Bus) release(ctx context.Context, prefixes []string, leases []lease) {
	b.upkeep(ctx, onShards(releaseScript, prefixes, leases...)...)
}

func (b *Bus) upkeep(ctx context.Context, calls ...runner.Call) []runner.Reply {
	ctx, cancel := context.WithTimeout(ctx, upkeepTimeout)
	defer cancel()
	return b.config.Runner.DoAll(ctx, calls)
}

// onShards returns a call of one of the bus's scripts for each shard.
func onShards(script *runner.Script, prefixes []string, leases ...lease) (calls []runner.Call) {
	args := make([]string, len(leases))
	for i, l := range leases {
		args[i] = l.String()
	}
	args = limits.Distinct(args)
	for _, prefix := range prefixes {
		calls = append(calls, runner.Call{Script: script, Keys: []string{prefix, registryKey(prefix)}, Args: args, Repeatable: true})
	}
	return calls
}

// listening subscribes to confirmations, the first time that it is called. It reports
// whether the subscription is old enough to have had those of a change just made.
func (b *Bus) listening() bool {
	b.inbox.subscribe.Do(func() {
		b.tasks.Go(func() { backoff.Loop(b.tasks.Context(), resubscribe, b.listen, nil) })
	})
	since := b.inbox.since.Load()
	return since != nil && time.Since(*since) > notice.Heartbeat
}

// listen is the life of one subscription to confirmations.
func (b *Bus) listen(connected func()) error {
	ctx := b.tasks.Context()
	conn, err := listen.Open(ctx, b.config.Runner, listen.Topics{Channels: []string{confirmations(b.config.Channel, b.id)}}, b.inbox.receive)
	if err != nil {
		return err
	}
	defer conn.Close()
	connected()
	b.inbox.since.Store(new(time.Now()))
	defer b.inbox.since.Store(nil)
	for err == nil {
		err = conn.Beat(ctx)
	}
	return err
}
