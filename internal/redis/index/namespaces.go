package index

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/walk"
)

// Namespaces returns, sorted, the namespaces that have any key on the server.
// It scans the keyspace of every node, because a record can be evicted. With an
// error it still returns what the other nodes have.
func Namespaces(ctx context.Context, run *runner.Runner) (names []string, err error) {
	found := map[string]bool{}
	err = walk.EveryNode(ctx, run, keyname.Root, func(key string) {
		if name, ok := keyname.NamespaceOf(key); ok && name != "" && !found[name] {
			if _, err := limits.Namespace(name); err == nil {
				found[name] = true
			}
		}
	})
	if err != nil {
		err = fmt.Errorf("list the namespaces %w", err)
	}
	return slices.Sorted(maps.Keys(found)), err
}
