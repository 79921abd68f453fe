package operator

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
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
func (s Stores) Has(kinds Kinds) bool {
	return kinds&TagSets != 0 && s.tagSets != nil || kinds&Lazy != 0 && (s.lazy != nil || s.onRediskv != nil)
}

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

// Change is a delete, a purge or a clear.
type Change struct {
	Keys, Tags []string
	All        bool
	Soft       time.Duration
	Progress   func(removed int)
}

// Invalidate makes a change in every store, even if one fails, and returns the number
// of tag-set entries that it removed or marked. The lazy stores cannot count.
//
// An entry of any store may be built from entries of another, and so be refilled from
// one that has yet to be reached. The lazy stores cost next to nothing, so they are
// done both before the tag sets and after them.
func (s Stores) Invalidate(ctx context.Context, change Change) (removed int, err error) {
	request := tagevict.InvalidateRequest{Keys: change.Keys, Tags: change.Tags, All: change.All}
	inLazy := func(store tagevict.Store) func() error {
		return func() error {
			if _, err := store.Invalidate(ctx, request); err != nil {
				return fmt.Errorf("in the lazy store: %w", err)
			}
			return nil
		}
	}
	var steps []func() error
	if s.onRediskv != nil {
		steps = append(steps, inLazy(s.onRediskv))
	}
	if s.lazy != nil {
		steps = append(steps, inLazy(s.lazy))
	}
	if s.tagSets != nil {
		steps = append(steps, func() (err error) {
			switch {
			case change.All:
				removed, err = s.tagSets.ClearWithProgress(ctx, change.Progress)
			case len(change.Keys) == 0:
				removed, err = s.tagSets.SoftPurgeWithProgress(ctx, change.Progress, change.Soft, change.Tags...)
			default:
				var result tagevict.InvalidateResult
				result, err = s.tagSets.Invalidate(ctx, request)
				removed = result.Removed
			}
			return err
		})
	}
	for _, step := range steps {
		err = cmp.Or(step(), err)
	}
	for _, step := range slices.Backward(steps[:max(len(steps)-1, 0)]) {
		if err == nil {
			err = step()
		}
	}
	if err == nil && s.unopened != nil {
		err = fmt.Errorf("%w: %w", tagevict.ErrIncomplete, s.unopened)
	}
	return removed, err
}

// Target makes a target for package purge of a function that makes a change.
type Target func(context.Context, Change) (int, error)

// Purge implements purge.Target.
func (t Target) Purge(ctx context.Context, tags ...string) (int, error) {
	return t(ctx, Change{Tags: tags})
}

// SoftPurge implements purge.SoftPurger.
func (t Target) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	return t(ctx, Change{Tags: tags, Soft: window})
}

// Clear implements purge.Clearer.
func (t Target) Clear(ctx context.Context) (int, error) { return t(ctx, Change{All: true}) }

// Target returns the stores of some kinds as a target. It fails while none exists,
// so that whoever holds the purges of a mistyped namespace keeps them.
func (n *Namespace) Target(kinds Kinds) Target {
	return func(ctx context.Context, change Change) (int, error) {
		stores, err := n.Stores(ctx, kinds)
		if err == nil && !stores.Has(kinds) {
			return 0, &MissingError{text: fmt.Sprintf("%s has no %s", n, kinds)}
		}
		return stores.Invalidate(ctx, change)
	}
}
