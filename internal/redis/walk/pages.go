package walk

import (
	"context"
	"fmt"
	"iter"
	"strconv"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/runner"
)

// pages follows the cursor of SCAN or one of its kin to its end, or to the first
// error. step sends the command.
func pages(step func(cursor string) (rueidis.RedisMessage, error)) iter.Seq2[[]string, error] {
	return func(yield func([]string, error) bool) {
		for page := (rueidis.ScanEntry{}); ; {
			reply, err := step(strconv.FormatUint(page.Cursor, 10))
			if err == nil {
				page, err = reply.AsScanEntry()
			}
			if err != nil {
				yield(nil, err)
				return
			}
			if !yield(page.Elements, nil) || page.Cursor == 0 {
				return
			}
		}
	}
}

// Set lists the members of a set, about count at a time.
func Set(ctx context.Context, run *runner.Runner, key, count string) iter.Seq2[[]string, error] {
	return pages(func(cursor string) (rueidis.RedisMessage, error) {
		return run.Do(ctx, runner.Call{Command: "SSCAN", Keys: []string{key}, Args: []string{cursor, "COUNT", count}, Repeatable: true})
	})
}

// EveryNode scans each node that the client knows, replicas too, and visits the
// keys that start with prefix, some more than once. It is for listings: unlike
// Keys it needs no right but SCAN, and may miss a key whose slot moves. If a node
// fails, it goes on with the others.
func EveryNode(ctx context.Context, run *runner.Runner, prefix string, visit func(key string)) (err error) {
	for addr, client := range run.Client().Nodes() {
		node := runner.New(client, run.Timeout())
		for keys, nodeErr := range pages(func(cursor string) (rueidis.RedisMessage, error) {
			return node.Do(ctx, runner.Call{Command: "SCAN", Args: []string{cursor, "MATCH", prefix + "*", "COUNT", "1000"}, Repeatable: true})
		}) {
			if nodeErr != nil {
				err = fmt.Errorf("on %s: %w", addr, nodeErr)
			}
			for _, key := range keys {
				visit(key)
			}
		}
	}
	return err
}
