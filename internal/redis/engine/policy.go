package engine

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// evictsAnything reports a policy that takes keys without a TTL, as the
// bookkeeping is. One that is new to us is presumed to.
func evictsAnything(policy string) bool {
	return policy != "" && policy != "noeviction" && !strings.HasPrefix(policy, "volatile-")
}

// readPolicy returns the most dangerous eviction policy among the nodes, or ""
// if one keeps its own secret, and whether any node answered.
func (e *Engine) readPolicy(ctx context.Context) (policy string, answered bool) {
	policies := e.info(ctx, "memory", "maxmemory_policy")
	for i, p := range policies {
		if evictsAnything(p) {
			return p, true
		}
		if i == 0 || p == "" {
			policy = p
		}
	}
	return policy, len(policies) > 0
}

func (e *Engine) hasEvicted(ctx context.Context) bool {
	for _, count := range e.info(ctx, "stats", "evicted_keys") {
		if count != "" && count != "0" {
			return true
		}
	}
	return false
}

// info returns a field of INFO from each node that answers, and "" for one that
// refuses.
func (e *Engine) info(ctx context.Context, section, field string) (values []string) {
	var mu sync.Mutex
	var wg sync.WaitGroup
	for _, node := range e.run.Client().Nodes() {
		wg.Go(func() {
			value, err := infoField(ctx, node, e.run.Timeout(), section, field)
			if ctx.Err() == nil && !errors.Is(err, tagevict.ErrUnavailable) {
				mu.Lock()
				defer mu.Unlock()
				values = append(values, value)
			}
		})
	}
	wg.Wait()
	return values
}

func infoField(ctx context.Context, node rueidis.Client, timeout time.Duration, section, field string) (string, error) {
	msg, err := runner.New(node, timeout).Do(ctx, runner.Call{Command: "INFO", Args: []string{section}, Repeatable: true})
	if err != nil {
		return "", err
	}
	text, _ := msg.ToString()
	for line := range strings.Lines(text) {
		if value, ok := strings.CutPrefix(line, field+":"); ok {
			return strings.TrimSpace(value), nil
		}
	}
	return "", nil
}
