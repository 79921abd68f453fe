package engine

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// EvictsAnyKey reports a maxmemory-policy that takes keys without a TTL, as tag
// sets are. A name that is new to us is presumed to. See also lib/server.lua.
func EvictsAnyKey(policy string) bool {
	switch policy {
	case "", "noeviction", "volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl":
		return false
	}
	return true
}

// eviction is what one node's INFO says about eviction.
type eviction struct {
	policy     string // "" if the node does not tell
	evicted    int64  // keys evicted so far
	configSets int64  // calls of CONFIG SET so far
}

// evictions has the nodes that answered, by address.
type evictions map[string]eviction

// policy returns the most dangerous of the nodes' policies: one that evicts any
// key, or else "" if a node does not tell.
func (nodes evictions) policy() (worst string) {
	for i, addr := range slices.Sorted(maps.Keys(nodes)) {
		policy := nodes[addr].policy
		if EvictsAnyKey(policy) {
			return policy
		}
		if i == 0 || policy == "" {
			worst = policy
		}
	}
	return worst
}

func (nodes evictions) anyEvicted() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(nodes)), func(n eviction) bool { return n.evicted > 0 })
}

// changedAndBack reports a node that may have had an allkeys policy between two
// readings that both show a safe one. It has evicted keys meanwhile, and either
// its policy evicts none, or it was reconfigured at least twice.
func (nodes evictions) changedAndBack(before evictions) bool {
	for addr, now := range nodes {
		was, known := before[addr]
		if known && now.evicted > was.evicted &&
			(was.policy == "noeviction" && now.policy == "noeviction" || now.configSets >= was.configSets+2) {
			return true
		}
	}
	return false
}

// readEvictions asks every node. It returns an error if none answers.
func (e *Engine) readEvictions(ctx context.Context) (evictions, error) {
	sections := []string{"memory"}
	if e.kind.hurtByEviction() {
		sections = append(sections, "stats", "commandstats")
	}
	nodes := evictions{}
	var failure error
	var mu sync.Mutex
	var wg sync.WaitGroup
	for addr, client := range e.run.Client().Nodes() {
		wg.Go(func() {
			node, err := readEviction(ctx, runner.New(client, e.run.Timeout()), sections)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				failure = err
			} else {
				nodes[addr] = node
			}
		})
	}
	wg.Wait()
	if len(nodes) == 0 && failure != nil {
		return nil, failure
	}
	return nodes, nil
}

// readEviction leaves out what the node refuses to tell. Each section has a call
// of its own, since not every server takes several in one.
func readEviction(ctx context.Context, node *runner.Runner, sections []string) (found eviction, err error) {
	calls := make([]runner.Call, len(sections))
	for i := range calls {
		calls[i] = runner.Call{Command: "INFO", Args: sections[i : i+1], Repeatable: true}
	}
	for _, reply := range node.DoAll(ctx, calls) {
		if errors.Is(reply.Err, tagevict.ErrUnavailable) || errors.Is(reply.Err, context.DeadlineExceeded) || errors.Is(reply.Err, context.Canceled) {
			return found, reply.Err
		}
		text, _ := reply.Message.ToString()
		for line := range strings.Lines(text) {
			switch name, value, _ := strings.Cut(strings.TrimSpace(line), ":"); name {
			case "maxmemory_policy":
				found.policy = value
			case "evicted_keys":
				found.evicted, _ = strconv.ParseInt(value, 10, 64)
			case "cmdstat_config|set":
				count, _, _ := strings.Cut(strings.TrimPrefix(value, "calls="), ",")
				found.configSets, _ = strconv.ParseInt(count, 10, 64)
			}
		}
	}
	return found, nil
}
