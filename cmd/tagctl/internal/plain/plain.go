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
	"slices"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/walk"
)

// stepMembers keeps a step to about a millisecond.
const stepMembers = 250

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
		for members, err := range l.members(ctx, l.prefix+tag) {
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
	for left, _ := reply.AsInt64(); left > 0; {
		before := left
		for page, err := range l.members(ctx, set) {
			if err != nil {
				return err
			}
			// A compactly encoded set comes back whole, whatever COUNT says.
			for members := range slices.Chunk(page, stepMembers) {
				deleted, err := l.remove(ctx, set, members)
				if report(deleted); err != nil {
					return err
				}
			}
			left -= int64(len(page))
		}
		if left == before {
			break // someone else took the rest
		}
	}
	return nil
}

// remove deletes keys and their memberships, on a single server atomically.
//
// On a Cluster it deletes before it removes memberships, so that a crash leaves
// no key outside its set. It deletes again afterwards because of this race:
//
//  1. The key is deleted.
//  2. A writer sets it again; its SADD changes nothing.
//  3. The membership is removed, and no later purge would find the key.
func (l *Layout) remove(ctx context.Context, set string, members []string) (deleted int, err error) {
	count := func(replies ...runner.Reply) {
		for _, reply := range replies {
			n, _ := reply.Message.AsInt64()
			deleted, err = deleted+int(n), cmp.Or(err, reply.Err)
		}
	}
	if !l.runner.Cluster() {
		count(l.runner.DoAll(ctx, []runner.Call{{Script: purgeScript, Keys: []string{set}, Args: members, Repeatable: true}})...)
		return deleted, err
	}
	if count(l.each(ctx, "UNLINK", members)...); err == nil {
		_, err = l.runner.Do(ctx, runner.Call{Command: "SREM", Keys: []string{set}, Args: members})
	}
	if err == nil {
		count(l.each(ctx, "UNLINK", members)...)
	}
	return deleted, err
}

func (l *Layout) members(ctx context.Context, set string) iter.Seq2[[]string, error] {
	return walk.Set(ctx, l.runner, set, strconv.Itoa(stepMembers))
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
