// Package plain lists and purges tags in the layout that hand-written caches
// share: a Redis set called PREFIX+TAG whose members are whole key names.
//
// That layout has no entry header and no purge log. So a purge deletes every
// member, even one that has since been written without the tag, and does not
// fence loads in flight.
package plain

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"strings"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/walk"
)

// stepMembers keeps a step to about a millisecond.
const stepMembers = "250"

var purgeScript = runner.Load("plain/purge.lua")

// Layout is the sets under one prefix.
type Layout struct {
	runner *runner.Runner
	prefix string
}

// New returns the layout of the sets whose names start with prefix.
func New(run *runner.Runner, prefix string) *Layout { return &Layout{run, prefix} }

// Check refuses an empty prefix, tags outside the limits, and the names of
// tagevict's own sets, whose members are not whole key names.
func Check(prefix string, tags ...string) error {
	if err := cmp.Or(limits.Length("prefix", prefix, limits.MaxKey), limits.Tags(tags...)); err != nil {
		return err
	}
	for _, tag := range tags {
		if namespace, ok := keyname.NamespaceOf(prefix + tag); ok && strings.HasPrefix(prefix+tag, keyname.Namespace(namespace)+"{") {
			return fmt.Errorf("%w: %s belongs to namespace %s and is not in the plain layout", tagevict.ErrInvalid, limits.Quote(prefix+tag), namespace)
		}
	}
	return nil
}

// Keys lists the members of the tag's set that exist. A key can appear twice if
// the set is resized meanwhile.
func (l *Layout) Keys(ctx context.Context, tag string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if err := Check(l.prefix, tag); err != nil {
			yield("", err)
			return
		}
		for members, err := range walk.Pages(func(cursor string) (rueidis.RedisMessage, error) { return l.scan(ctx, l.prefix+tag, cursor) }) {
			for i, reply := range l.each(ctx, "EXISTS", members) {
				if exists, _ := reply.Message.AsBool(); exists && !yield(members[i], nil) {
					return
				}
				err = cmp.Or(err, reply.Err)
			}
			if err != nil {
				yield("", l.explain(tag, err))
				return
			}
		}
	}
}

// Purge deletes the members of the tags' sets in bounded steps, and calls
// progress with the total after each. A purge that fails is safe to repeat.
func (l *Layout) Purge(ctx context.Context, progress func(deleted int), tags ...string) (int, error) {
	if err := Check(l.prefix, tags...); err != nil {
		return 0, err
	}
	total := 0
	for _, tag := range tags {
		err := l.drain(ctx, l.prefix+tag, func(deleted int) {
			total += deleted
			progress(total)
		})
		if err != nil {
			return total, fmt.Errorf("%w: %w", tagevict.ErrIncomplete, l.explain(tag, err))
		}
	}
	return total, nil
}

// drain scans the set, so that it ends even while writers add to it. One scan
// meets every member that was there at its start, except on servers whose
// cursor is an offset (miniredis); there it takes several.
func (l *Layout) drain(ctx context.Context, set string, report func(deleted int)) error {
	reply, err := l.runner.Do(ctx, runner.Call{Command: "SCARD", Keys: []string{set}, Repeatable: true})
	if err != nil {
		return err
	}
	step := l.atomicStep
	if l.runner.Cluster() {
		step = l.clusterStep
	}
	for left, _ := reply.AsInt64(); left > 0; {
		before := left
		for cursor := "0"; ; {
			done, err := step(ctx, set, cursor)
			report(done.deleted)
			if err != nil {
				return err
			}
			if left, cursor = left-int64(done.taken), done.cursor; cursor == "0" {
				break
			}
		}
		if left == before {
			break // someone else took the rest
		}
	}
	return nil
}

type stepResult struct {
	cursor         string
	taken, deleted int
}

func (l *Layout) atomicStep(ctx context.Context, set, cursor string) (stepResult, error) {
	reply, err := l.runner.Do(ctx, runner.Call{Script: purgeScript, Keys: []string{set}, Args: []string{cursor, stepMembers}, Repeatable: true})
	if err != nil {
		return stepResult{}, err
	}
	fields, _ := reply.ToArray()
	if len(fields) != 3 {
		return stepResult{}, fmt.Errorf("unexpected reply %s", reply.String())
	}
	next, err := fields[0].ToString()
	taken, _ := fields[1].AsInt64()
	deleted, _ := fields[2].AsInt64()
	return stepResult{next, int(taken), int(deleted)}, err
}

// clusterStep deletes before it removes memberships, so that a crash leaves
// no key outside its set. It deletes again afterwards because of this race:
//
//  1. The key is deleted.
//  2. A writer sets it again; its SADD changes nothing.
//  3. The membership is removed, and no later purge would find the key.
func (l *Layout) clusterStep(ctx context.Context, set, cursor string) (stepResult, error) {
	reply, err := l.scan(ctx, set, cursor)
	if err != nil {
		return stepResult{}, err
	}
	page, err := reply.AsScanEntry()
	members := page.Elements
	done := stepResult{cursor: fmt.Sprint(page.Cursor), taken: len(members)}
	if err != nil || len(members) == 0 {
		return done, err
	}
	unlink := func() (failure error) {
		for _, reply := range l.each(ctx, "UNLINK", members) {
			n, _ := reply.Message.AsInt64()
			done.deleted, failure = done.deleted+int(n), cmp.Or(failure, reply.Err)
		}
		return failure
	}
	if err := unlink(); err != nil {
		return done, err
	}
	if _, err := l.runner.Do(ctx, runner.Call{Command: "SREM", Keys: []string{set}, Args: members}); err != nil {
		return done, err
	}
	err = unlink()
	return done, err
}

func (l *Layout) scan(ctx context.Context, set, cursor string) (rueidis.RedisMessage, error) {
	return l.runner.Do(ctx, runner.Call{Command: "SSCAN", Keys: []string{set}, Args: []string{cursor, "COUNT", stepMembers}, Repeatable: true})
}

// each runs command on each key by itself, as a Cluster demands.
func (l *Layout) each(ctx context.Context, command string, keys []string) []runner.Reply {
	calls := make([]runner.Call, len(keys))
	for i := range keys {
		calls[i] = runner.Call{Command: command, Keys: keys[i : i+1], Repeatable: true}
	}
	return l.runner.DoAll(ctx, calls)
}

func (l *Layout) explain(tag string, err error) error {
	if strings.Contains(err.Error(), "WRONGTYPE") {
		return fmt.Errorf("the key %s is not a set", limits.Quote(l.prefix+tag))
	}
	return err
}
