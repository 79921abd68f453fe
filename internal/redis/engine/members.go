package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var (
	censusScript  = runner.Load("tagset/census.lua")
	membersScript = runner.Load("tagset/members.lua")
)

// Count is the size of a tag's sets on one shard.
type Count struct {
	Members int
	Live    int // -1 if it is not known; Members can tell
}

// Census counts the members of at most a hundred stored tags on each of the
// shards. With examine it also counts the live ones of small sets.
func (e *Engine) Census(ctx context.Context, shards []int, tags []string, examine bool) ([][]Count, error) {
	return e.census(ctx, shards, tags, examine, false)
}

func (e *Engine) census(ctx context.Context, shards []int, tags []string, examine, tidy bool) ([][]Count, error) {
	budget := 0
	if examine {
		budget = 1000 / min(max(len(shards), 1), 4)
	}
	args := append([]string{"", runner.Flag(tidy), fmt.Sprint(budget)}, tags...)
	calls := make([]runner.Call, len(shards))
	for i, shard := range shards {
		calls[i] = runner.Call{Script: censusScript, Keys: e.ScriptKeys(shard), Args: args, Repeatable: true}
	}
	counts := make([][]Count, len(shards))
	for i, reply := range e.run.DoAll(ctx, calls) {
		if reply.Err != nil {
			return nil, reply.Err
		}
		numbers, err := reply.Message.AsIntSlice()
		if err != nil || len(numbers) != 2*len(tags) {
			return nil, errReply
		}
		for pair := range slices.Chunk(numbers, 2) {
			counts[i] = append(counts[i], Count{Members: int(pair[0]), Live: int(pair[1])})
		}
	}
	return counts, nil
}

// Members visits, a page at a time, the keys on one shard whose entries carry a
// stored tag.
func (e *Engine) Members(ctx context.Context, shard int, tag string, visit func(keys []string) error) error {
	_, err := e.members(ctx, shard, tag, false, visit)
	return err
}

func (e *Engine) members(ctx context.Context, shard int, tag string, tidy bool, visit func([]string) error) (dead int, err error) {
	for _, family := range []keyname.Family{keyname.Sets, keyname.Detached} {
		for cursor := uint64(0); ; {
			msg, err := e.run.Do(ctx, runner.Call{
				Command: "SSCAN", Keys: []string{e.space.Shard(shard).Key(family, tag)}, Args: []string{fmt.Sprint(cursor), "COUNT", e.pageSize()}, Repeatable: true,
			})
			if err != nil {
				return dead, err
			}
			page, err := msg.AsScanEntry()
			if err != nil {
				return dead, errReply
			}
			for rest := page.Elements; len(rest) > 0; {
				live, examined, err := e.liveMembers(ctx, shard, family, tag, rest[:min(len(rest), 1000)], tidy)
				if err == nil {
					err = visit(live)
				}
				if err != nil {
					return dead, err
				}
				rest, dead = rest[examined:], dead+examined-len(live)
			}
			if cursor = page.Cursor; cursor == 0 {
				break
			}
		}
	}
	return dead, nil
}

// liveMembers returns the live ones among the first `examined` members.
func (e *Engine) liveMembers(ctx context.Context, shard int, family keyname.Family, tag string, members []string, tidy bool) (live []string, examined int, err error) {
	args := append([]string{"", runner.Flag(tidy), string(family), tag}, members...)
	msg, err := e.run.Do(ctx, runner.Call{Script: membersScript, Keys: e.ScriptKeys(shard), Args: args, Repeatable: true})
	if err != nil {
		return nil, 0, err
	}
	items, err := msg.ToArray()
	if err != nil || len(items) != 2 {
		return nil, 0, errReply
	}
	count, _ := items[0].AsInt64()
	dead, _ := items[1].AsStrSlice()
	for _, member := range members[:count] {
		if len(dead) > 0 && dead[0] == member {
			dead = dead[1:]
		} else {
			live = append(live, member)
		}
	}
	return live, int(count), nil
}
