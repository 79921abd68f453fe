package index

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/walk"
)

// membersPerStep is about how many members one script examines.
const membersPerStep = 1000

var (
	censusScript  = runner.Load("tagset/census.lua")
	membersScript = runner.Load("tagset/members.lua")
)

// count is the size of a tag's sets on one shard.
type count struct {
	members int
	live    int // -1 if it is not known
}

// census counts the members of stored tags on each of the shards, and the live ones of
// as many small sets as make up the budget. With repair it drops the dead ones there.
func (x Index) census(ctx context.Context, shards []int, tags []string, budget int, repair bool) ([][]count, error) {
	calls := make([]runner.Call, len(shards))
	for i, shard := range shards {
		calls[i] = x.call(censusScript, shard, repair, []string{strconv.Itoa(budget)}, tags)
	}
	counts := make([][]count, len(shards))
	for i, reply := range x.Runner.DoAll(ctx, calls) {
		numbers, _ := reply.Message.AsIntSlice()
		if len(numbers) != 2*len(tags) {
			return nil, cmp.Or(reply.Err, errReply)
		}
		for pair := range slices.Chunk(numbers, 2) {
			counts[i] = append(counts[i], count{int(pair[0]), int(pair[1])})
		}
	}
	return counts, nil
}

// members visits the keys on one shard whose entries carry a stored tag, and returns how
// many other members it met. With repair it drops those.
func (x Index) members(ctx context.Context, shard int, tag string, repair bool, visit func(key string) error) (dead int, err error) {
	for _, family := range []keyname.Family{keyname.Sets, keyname.Detached} {
		for members, err := range walk.Set(ctx, x.Runner, x.Space.Shard(shard).Key(family, tag), x.pageSize()) {
			if err != nil {
				return dead, err
			}
			for len(members) > 0 {
				msg, err := x.Runner.Do(ctx, x.call(membersScript, shard, repair, []string{string(family), tag}, members[:min(len(members), membersPerStep)]))
				verdicts, _ := msg.ToString()
				if verdicts == "" {
					return dead, cmp.Or(err, errReply)
				}
				for i, verdict := range verdicts {
					if verdict == '0' {
						dead++
					} else if err := visit(members[i]); err != nil {
						return dead, err
					}
				}
				members = members[len(verdicts):]
			}
		}
	}
	return dead, nil
}

// Keys lists, in no order, the keys whose entries carry the tag: those that a
// purge of it would remove.
func (x Index) Keys(ctx context.Context, tag string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		err := x.eachKey(ctx, tag, func(key string) error {
			if !yield(key, nil) {
				return errStop
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStop) {
			yield("", fmt.Errorf("list the keys of tag %s: %w", limits.Quote(tag), err))
		}
	}
}

func (x Index) eachKey(ctx context.Context, tag string, visit func(key string) error) error {
	if err := limits.Tags(tag); err != nil || len(x.Shards) == 0 {
		return err
	}
	stored := entry.StoredTag(tag)
	counts, err := x.census(ctx, x.Shards, []string{stored}, 0, false)
	for i := 0; i < len(counts) && err == nil; i++ {
		if counts[i][0].members > 0 {
			_, err = x.members(ctx, x.Shards[i], stored, false, visit)
		}
	}
	return err
}

// Memberships returns the size of the tags' sets, which is the most entries that a
// purge of them would now remove. It reads no entry.
func (x Index) Memberships(ctx context.Context, tags []string) (members int, err error) {
	if len(x.Shards) == 0 {
		return 0, nil
	}
	for step := range slices.Chunk(tags, tagsPerStep) {
		stored := make([]string, len(step))
		for i, tag := range step {
			stored[i] = entry.StoredTag(tag)
		}
		counts, err := x.census(ctx, x.Shards, stored, 0, false)
		if err != nil {
			return 0, err
		}
		for _, count := range slices.Concat(counts...) {
			members += count.members
		}
	}
	return members, nil
}
