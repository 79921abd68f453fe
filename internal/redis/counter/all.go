package counter

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/walk"
)

// BumpAll bumps every counter, and returns the number of bumps. A scope without
// one needs none, since its next counter starts at a new version.
//
// Deleting them would not do: a repeat would find nothing to write, and so could
// not wait for replicas.
func (s *Set) BumpAll(ctx context.Context) (bumps int, err error) {
	replication := s.Runner.Replicate(s.WaitReplicas)
	err = walk.Keys(ctx, s.Runner, keyname.Counter(s.Namespace, ""), replication, func(scopes []string) error {
		scopes = slices.DeleteFunc(scopes, func(scope string) bool { return limits.Tags(scope) != nil })
		versions, err := s.run(ctx, scopes, bump, replication)
		bumps += len(versions)
		return err
	})
	return bumps, cmp.Or(err, replication.Err())
}

// All returns the version of every scope that has a counter. It scans the
// keyspace and writes nothing.
func (s *Set) All(ctx context.Context) (map[string]int64, error) {
	prefix := keyname.Counter(s.Namespace, "")
	var scopes []string
	err := walk.EveryNode(ctx, s.Runner, prefix, func(key string) {
		if scope := strings.TrimPrefix(key, prefix); limits.Tags(scope) == nil {
			scopes = append(scopes, scope)
		}
	})
	if err != nil {
		return nil, fmt.Errorf("list the counters %w", err)
	}
	// The versions are read from primaries, whichever node listed the key.
	return s.Peek(ctx, scopes)
}
