package operator

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned"
)

// Stores is the stores that a namespace had when it was asked. One that is missing
// counts as empty, and the zero value has none.
type Stores struct {
	namespace *Namespace
	kinds     Kinds // that were asked for
	unopened  error // why one may exist and not be here

	tagSets, lazy *engine.Engine
	onRediskv     *versioned.Store
}

// Has reports whether a store of any of the kinds exists.
func (s Stores) Has(kinds Kinds) bool { return len(s.backends(kinds)) > 0 }

// Require returns a *MissingError if there is no store, which says what the server
// has instead. It may scan the keyspace.
func (s Stores) Require(ctx context.Context) error {
	if s.Has(Both) {
		return nil
	}
	if err := cmp.Or(s.unopened, s.namespace.Require(ctx)); err != nil {
		return err
	}
	hint := "version counters take 'tagctl bump', and manifests 'tagctl manifest revalidate'"
	if other, _ := s.namespace.Stores(ctx, Both&^s.kinds); other.Has(Both) {
		hint = "it has a " + other.kinds.String()
	}
	return &MissingError{text: fmt.Sprintf("%s has no %s; %s", s.namespace, s.kinds, hint)}
}

// backends returns the stores of some kinds, the tag sets last.
func (s Stores) backends(kinds Kinds) (all []store.Backend) {
	if kinds&Lazy != 0 && s.onRediskv != nil {
		all = append(all, s.onRediskv.Backend())
	}
	if kinds&Lazy != 0 && s.lazy != nil {
		all = append(all, s.lazy.Client().Backend())
	}
	if kinds&TagSets != 0 && s.tagSets != nil {
		all = append(all, s.tagSets.Client().Backend())
	}
	return all
}

// Invalidate makes a change in every store, even if one fails, until ctx ends. It returns
// the number of tag-set entries that it removed or marked. The lazy stores cannot count.
//
// An entry of any store may be built from entries of another, and so be refilled from
// one that has yet to be reached. The lazy stores cost next to nothing, so they are
// done both before the tag sets and after them.
func (s Stores) Invalidate(ctx context.Context, change store.Change) (removed int, err error) {
	change.Interruptible = true
	err = s.invalidateLazy(ctx, change)
	if s.tagSets != nil {
		var tagSetsErr error
		removed, tagSetsErr = s.tagSets.Client().Backend().Invalidate(ctx, change)
		if err = cmp.Or(tagSetsErr, err); err == nil {
			err = s.invalidateLazy(ctx, change)
		}
	}
	return removed, cmp.Or(err, store.Incomplete(s.unopened))
}

// invalidateLazy is always hard. If there are two lazy stores, the first is done again
// after the second, for the same reason as in Invalidate.
func (s Stores) invalidateLazy(ctx context.Context, change store.Change) (err error) {
	change.Soft, change.Progress = 0, nil
	backends := s.backends(Lazy)
	if len(backends) == 2 {
		backends = append(backends, backends[0])
	}
	for _, backend := range backends {
		if _, failure := backend.Invalidate(ctx, change); failure != nil {
			err = fmt.Errorf("in the lazy store: %w", failure)
		}
	}
	return err
}

// Target makes a target for package purge of a function that makes a change.
type Target func(context.Context, store.Change) (int, error)

// Purge implements purge.Target.
func (t Target) Purge(ctx context.Context, tags ...string) (int, error) {
	return t(ctx, store.Change{Tags: tags})
}

// SoftPurge implements purge.SoftPurger.
func (t Target) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	return t(ctx, store.Change{Tags: tags, Soft: window})
}

// Clear implements purge.Clearer.
func (t Target) Clear(ctx context.Context) (int, error) { return t(ctx, store.Change{All: true}) }

// Target returns the stores of some kinds as a target. It fails while none exists,
// so that whoever holds the purges of a mistyped namespace keeps them.
func (n *Namespace) Target(kinds Kinds) Target {
	return func(ctx context.Context, change store.Change) (int, error) {
		stores, err := n.Stores(ctx, kinds)
		if err == nil && !stores.Has(kinds) {
			return 0, &MissingError{text: fmt.Sprintf("%s has no %s", n, kinds)}
		}
		return stores.Invalidate(ctx, change)
	}
}
