package index

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// Namespaces returns, sorted, the namespaces that have any key on the server.
// It scans the keyspace of every node, because a record can be evicted. With an
// error it still returns what the other nodes have.
func Namespaces(ctx context.Context, run *runner.Runner) (names []string, err error) {
	found := map[string]bool{}
	for addr, node := range run.Client().Nodes() {
		if nodeErr := scanNamespaces(ctx, runner.New(node, run.Timeout()), found); nodeErr != nil {
			err = fmt.Errorf("list the namespaces on %s: %w", addr, nodeErr)
		}
	}
	return slices.Sorted(maps.Keys(found)), err
}

func scanNamespaces(ctx context.Context, node *runner.Runner, found map[string]bool) error {
	for cursor := uint64(0); ; {
		msg, err := node.Do(ctx, runner.Call{Command: "SCAN", Args: []string{fmt.Sprint(cursor), "MATCH", keyname.Root + "*", "COUNT", "1000"}, Repeatable: true})
		if err != nil {
			return err
		}
		page, err := msg.AsScanEntry()
		if err != nil {
			return err
		}
		for _, key := range page.Elements {
			if name, ok := keyname.NamespaceOf(key); ok && name != "" && !found[name] {
				if _, err := limits.Namespace(name); err == nil {
					found[name] = true
				}
			}
		}
		if cursor = page.Cursor; cursor == 0 {
			return nil
		}
	}
}
