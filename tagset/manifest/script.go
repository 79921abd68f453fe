package manifest

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

// status is what a script says about the build as a whole.
type status struct {
	epoch  string // differs each time the build is created; empty if it does not exist
	lost   int64  // the time of the last loss or Clear, or 0
	gaps   bool   // pairs may be missing
	latest int64  // the latest revalidation of any tag
	since  string // see rolledBackAt
	server string // differs after a restart, a failover or a move
}

// call prepares a script on the build. Every script can be repeated: a second run at
// worst moves a time on.
func (m *Manifest) call(script *runner.Script, args ...string) runner.Call {
	args = append([]string{m.build, runner.Flag(m.seen.Load())}, args...)
	return runner.Call{Script: script, Keys: m.keys, Args: args, Repeatable: true}
}

// parse takes a script's outcome apart, into the build's status and the rest.
func (m *Manifest) parse(reply rueidis.RedisMessage, err error) (status, []rueidis.RedisMessage, error) {
	if err != nil {
		if strings.Contains(err.Error(), "manifest format") || strings.Contains(err.Error(), "WRONGTYPE") {
			err = fmt.Errorf("%w: %w", store.ErrFormat, err)
		}
		return status{}, nil, err
	}
	parts, err := reply.ToArray()
	if err != nil || len(parts) == 0 {
		return status{}, nil, errUnreadable
	}
	s, err := parseStatus(parts[0])
	if s.epoch != "" {
		m.seen.Store(true)
	}
	return s, parts[1:], err
}

// read runs a script that only reads. The status counts a rollback as a loss.
func (m *Manifest) read(ctx context.Context, script *runner.Script, args ...string) (status, []rueidis.RedisMessage, error) {
	if m.closed() {
		return status{}, nil, store.ErrClosed
	}
	call := m.call(script, args...)
	if !m.guard.started() {
		// Without a build no page is fresh, so a mistyped namespace need get no key.
		if s, parts, err := m.parse(m.runner.Do(ctx, call)); err != nil || s.epoch == "" {
			return s, parts, err
		}
	}
	reply, state, err := m.guard.read(ctx, call)
	s, parts, err := m.parse(reply, err)
	s.lost, s.server = max(s.lost, rolledBackAt(state, s.since)), state.ID
	return s, parts, err
}

// change is one call that writes, in any number of steps.
type change struct {
	*Manifest
	state       epoch.State
	replication *runner.Replication
	receipts    []string
}

// apply makes a change, and waits for the memory tiers. If replicas fail to confirm a
// step, the other steps are still taken on the primary, and the failure is returned
// at the end.
func (m *Manifest) apply(ctx context.Context, steps func(*change) error) error {
	if m.closed() {
		return store.ErrClosed
	}
	state, err := m.guard.refresh(ctx)
	if err != nil {
		return err
	}
	c := &change{Manifest: m, state: state, replication: m.runner.Replicate(m.replicas)}
	if err := steps(c); err != nil {
		return err
	}
	return cmp.Or(m.bus.Await(ctx, c.receipts...), c.replication.Err())
}

// step runs a script that announces notice, and returns its reply after the receipt.
func (c *change) step(ctx context.Context, script *runner.Script, notice store.Notice, args ...string) (status, []rueidis.RedisMessage, error) {
	call := c.call(script, append([]string{c.names.Channel(), c.bus.Encode(notice), defaultSince(c.state)}, args...)...)
	reply := c.replication.Do(ctx, []runner.Call{call})[0]
	c.bus.Changed(notice, reply.Err)
	s, parts, err := c.parse(reply.Message, reply.Err)
	if err != nil {
		return s, nil, err
	}
	if s.gaps && c.warned.Swap(s.lost) != s.lost {
		c.logger.WarnContext(ctx, "tagevict: Redis may have lost this build's manifest, so older pages will be rebuilt", "before", toTime(s.lost))
	}
	receipt, _ := parts[0].ToString()
	c.receipts = append(c.receipts, receipt)
	return s, parts[1:], nil
}
