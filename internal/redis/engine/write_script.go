package engine

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var (
	setScript       = runner.Load("tagset/set.lua")
	setOneScript    = runner.Load("tagset/set_one.lua")
	fillScript      = runner.Load("tagset/fill.lua")
	sweepScript     = runner.Load("tagset/sweep.lua")
	lazyWriteScript = runner.Load("lazy/write.lua")
)

func (e *Engine) writeAll(ctx context.Context, status *Status, writes []*write) (err error) {
	rounds := e.split(status.Shards, len(writes), writeCapacity, func(i int) (string, int) { return writes[i].key, writes[i].weight() })
	for _, round := range rounds {
		groups, calls := make([][]*write, len(round)), make([]runner.Call, len(round))
		for i, p := range round {
			groups[i] = pick(make([]*write, 0, len(p.indexes)), writes, p)
			calls[i] = e.writeCall(p.shard, groups[i])
		}
		for i, reply := range e.run.DoAll(ctx, calls) {
			if failure := e.written(ctx, round[i].shard, groups[i], reply); err == nil {
				err = failure
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// sendMerged writes the entries of callers who were waiting at the same time.
func (e *Engine) sendMerged(ctx context.Context, s *shard, writes []*write) []error {
	err := e.sendWrites(ctx, s, writes)
	errs := slices.Repeat([]error{err}, len(writes))
	// An error that the runner has no name for comes from inside the script,
	// and may concern one entry only, as when its tag's key has the wrong type.
	if _, unnamed := err.(*rueidis.RedisError); unnamed && len(writes) > 1 { //nolint:errorlint // a wrapped one has a name
		for i := range writes {
			errs[i] = e.sendWrites(ctx, s, writes[i:i+1])
		}
	}
	return errs
}

func (e *Engine) sendWrites(ctx context.Context, s *shard, writes []*write) error {
	msg, err := e.run.Do(ctx, e.writeCall(s, writes))
	return e.written(ctx, s, writes, runner.Reply{Message: msg, Err: err})
}

func (e *Engine) writeCall(s *shard, writes []*write) runner.Call {
	keys, size, fenced := make([]string, len(writes)), 7, false
	for i, w := range writes {
		keys[i], size, fenced = w.key, size+4+len(w.tags), fenced || w.ticket != ""
	}
	args := append(make([]string, 0, size), e.channel, e.bus.Encode(tagevict.Notice{Keys: keys}), strconv.Itoa(s.pace.phase()))
	if e.config.Kind == TagSets && !fenced {
		if w := writes[0]; len(writes) == 1 && len(w.tags) <= 1000 {
			return runner.Call{Script: setOneScript, Keys: s.keys, Args: append(append(args, w.key, w.data, w.millis), w.tags...)}
		}
		return runner.Call{Script: setScript, Keys: s.keys, Args: appendSets(args, writes)}
	}
	args = append(args, strconv.FormatInt(e.config.HoldOff.Microseconds(), 10))
	for _, w := range writes {
		args = append(args, w.key, w.data, w.millis, w.ticket)
	}
	if e.config.Kind == Lazy {
		return runner.Call{Script: lazyWriteScript, Keys: s.keys, Args: args}
	}
	return runner.Call{Script: fillScript, Keys: s.keys, Args: args}
}

// written takes the reply of a write script, and tells the watchers.
func (e *Engine) written(ctx context.Context, s *shard, writes []*write, reply runner.Reply) error {
	err := reply.Err
	if err == nil {
		err = e.takeVerdicts(ctx, s, writes, &reply.Message)
	}
	if err != nil || e.bus.Watched() {
		var keys []string
		for i, w := range writes {
			if w.stored || err != nil {
				keys = append(keys, w.key)
			}
			if len(keys) > 0 && (i+1 == len(writes) || writes[i+1].source != w.source) {
				e.bus.Changed(tagevict.Notice{Keys: keys, Source: w.source}, err)
				keys = nil
			}
		}
	}
	e.relieve(ctx, err, s, writes)
	return err
}

func (e *Engine) takeVerdicts(ctx context.Context, s *shard, writes []*write, msg *rueidis.RedisMessage) error {
	var verdicts []byte
	if !msg.IsInt64() {
		items, err := msg.ToArray()
		if err != nil || len(items) != 4 {
			return errReply
		}
		verdicts, msg = bytesOf(&items[0]), &items[1]
		e.swept(ctx, s, items[2:])
	}
	for i, w := range writes {
		w.stored = i >= len(verdicts) || verdicts[i] == '1'
	}
	added, _ := msg.AsInt64()
	s.pace.memberships.Add(uint64(added))
	return nil
}

// relieve acts if err says that a full server refused a write or a lease. It
// gives up the writes' leases, so that no one waits for them, and sweeps: writes
// pay for sweeping, and dead members may be all that fills the server.
func (e *Engine) relieve(ctx context.Context, err error, s *shard, writes []*write) {
	if !errors.Is(err, tagevict.ErrFull) {
		return
	}
	release := []string{"0"}
	for _, w := range writes {
		if w.ticket != "" {
			release = append(release, w.key, w.ticket)
		}
	}
	if len(release) > 1 {
		_, _ = e.run.Do(ctx, runner.Call{Script: renewScript, Keys: s.keys, Args: release, Repeatable: true}) // else they lapse
	}
	if e.config.Kind != TagSets || !s.sweeping.CompareAndSwap(false, true) {
		return
	}
	defer s.sweeping.Store(false)
	if msg, err := e.run.Do(ctx, runner.Call{Script: sweepScript, Keys: s.keys, Repeatable: true}); err == nil {
		if counts, _ := msg.ToArray(); len(counts) == 2 {
			e.swept(ctx, s, counts)
		}
	}
}
