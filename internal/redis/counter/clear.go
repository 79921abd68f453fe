package counter

import (
	"cmp"
	"context"
	"slices"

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
	replication := s.Runner.Replicate(s.Replicas)
	err = walk.ConfirmedKeys(ctx, s.Runner, keyname.Counter(s.Namespace, ""), replication, func(scopes []string) error {
		scopes = slices.DeleteFunc(scopes, func(scope string) bool { return limits.Tags(scope) != nil })
		versions, err := s.run(ctx, scopes, true, replication)
		bumps += len(versions)
		return err
	})
	return bumps, cmp.Or(err, replication.Err())
}
