package walk

import (
	"context"
	"fmt"
	"strconv"

	"github.com/tagevict/tagevict/internal/redis/runner"
)

// EveryNode scans each node that the client knows, replicas too, and visits the
// keys that start with prefix, some more than once. It is for listings: unlike
// Keys it needs no right but SCAN, and may miss a key whose slot moves. If a node
// fails, it goes on with the others.
func EveryNode(ctx context.Context, run *runner.Runner, prefix string, visit func(key string)) (err error) {
	for addr, node := range run.Client().Nodes() {
		if nodeErr := scanNode(ctx, runner.New(node, run.Timeout()), prefix, visit); nodeErr != nil {
			err = fmt.Errorf("on %s: %w", addr, nodeErr)
		}
	}
	return err
}

func scanNode(ctx context.Context, node *runner.Runner, prefix string, visit func(key string)) error {
	for cursor := uint64(0); ; {
		args := []string{strconv.FormatUint(cursor, 10), "MATCH", prefix + "*", "COUNT", "1000"}
		msg, err := node.Do(ctx, runner.Call{Command: "SCAN", Args: args, Repeatable: true})
		if err != nil {
			return err
		}
		page, err := msg.AsScanEntry()
		if err != nil {
			return err
		}
		for _, key := range page.Elements {
			visit(key)
		}
		if cursor = page.Cursor; cursor == 0 {
			return nil
		}
	}
}
