package manifest

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

// status is what a script says about the build as a whole. Times are in milliseconds.
type status struct {
	epoch  string // differs each time the build is created; empty if it does not exist
	server string // differs after a restart, a failover or a move

	created, lost, cleared int64 // a rollback counts as a loss; 0 for never
	gaps                   bool  // pairs may be missing
	latest                 int64 // the latest revalidation of any tag
	pairs                  int
}

// run runs a script on a build, and returns its status and the script's own values.
// Every script can be repeated: a second run at worst moves a time on.
func (m *Manifest) run(ctx context.Context, via *runner.Replication, build string, script *runner.Script, args ...string) (status, []rueidis.RedisMessage, error) {
	if m.changes.Context().Err() != nil { // not while Close waits for revalidations
		return status{}, nil, store.ErrClosed
	}
	own := build == m.build
	call := m.guard.Call(script, m.names.ScriptKeys(build), append([]string{build, runner.Flag(own && m.seen.Load())}, args...)...)
	call.Repeatable = true
	reply := m.guard.Do(ctx, via, []runner.Call{call})[0]
	if err := reply.Err; err != nil {
		if strings.Contains(err.Error(), "manifest format") || strings.Contains(err.Error(), "WRONGTYPE") {
			err = fmt.Errorf("%w: %w", store.ErrFormat, err)
		}
		return status{}, nil, err
	}
	n, _ := reply.Values[2].AsIntSlice()
	s := status{created: n[0], lost: n[1], cleared: n[2], gaps: n[3] != 0, latest: n[4], pairs: int(n[5])}
	s.epoch, _ = reply.Values[0].ToString()
	s.server, _ = reply.Values[1].ToString()
	if own && s.epoch != "" {
		m.seen.Store(true)
	}
	return s, reply.Values[3:], nil
}

// read runs a script that changes nothing on the Manifest's own build.
func (m *Manifest) read(ctx context.Context, script *runner.Script, args ...string) (status, []rueidis.RedisMessage, error) {
	return m.run(ctx, m.runner.Replicate(0), m.build, script, args...)
}

// change is one call that writes to a build, in any number of steps.
type change struct {
	*Manifest
	target      string // the build
	replication *runner.Replication
	receipts    []string
}

// apply makes a change under a span, and waits for the memory tiers. If replicas fail to
// confirm a step, the other steps are still taken on the primary, and the failure is
// returned at the end.
func (m *Manifest) apply(ctx context.Context, spanName string, steps func(context.Context, *change) error) (err error) {
	ctx, span := m.telemetry.Start(ctx, spanName)
	defer func() { span.End(err) }()
	c := &change{Manifest: m, target: m.build, replication: m.runner.Replicate(m.guard.WaitReplicas)}
	if err := steps(ctx, c); err != nil {
		return err
	}
	return cmp.Or(m.bus.Await(ctx, c.receipts...), c.replication.Err())
}

// step runs a script that announces notice, and returns its values after the receipt.
func (c *change) step(ctx context.Context, script *runner.Script, notice store.Notice, args ...string) (status, []rueidis.RedisMessage, error) {
	s, values, err := c.run(ctx, c.replication, c.target, script, append([]string{c.names.Channel(), c.bus.Encode(notice)}, args...)...)
	if c.bus.Changed(notice, err); err != nil {
		return s, nil, err
	}
	if s.gaps && s.epoch != "" && c.warned.Swap(s.lost) != s.lost {
		c.logger.WarnContext(ctx, "tagevict: Redis may have lost this build's manifest, so older pages will be rebuilt", "before", toTime(s.lost))
	}
	receipt, _ := values[0].ToString()
	c.receipts = append(c.receipts, receipt)
	return s, values[1:], nil
}
