// Package operator works on a namespace for someone who need not know which
// store its services use, and who may have mistyped its name.
package operator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// Stores is the two stores of one namespace, opened with engine.Config.Attach.
// TagSets is nil to leave that store out. Lazy stands for all that a [Lazy] does.
type Stores struct {
	TagSets, Lazy *engine.Engine
}

// Purge purges the tags in both stores and returns the number of tag-set
// entries removed. The lazy store cannot count.
func (s Stores) Purge(ctx context.Context, progress func(removed int), tags ...string) (int, error) {
	return s.invalidate(ctx, tagevict.InvalidateRequest{Tags: tags}, func() (int, error) {
		return s.TagSets.PurgeWithProgress(ctx, progress, tags...)
	})
}

// SoftPurge is Purge, but lets the tag sets' entries be served for a window while
// they are refreshed. It returns the number of those.
func (s Stores) SoftPurge(ctx context.Context, progress func(marked int), window time.Duration, tags ...string) (int, error) {
	return s.invalidate(ctx, tagevict.InvalidateRequest{Tags: tags}, func() (int, error) {
		return s.TagSets.SoftPurgeWithProgress(ctx, progress, window, tags...)
	})
}

// Clear is Purge for every entry.
func (s Stores) Clear(ctx context.Context, progress func(removed int)) (int, error) {
	return s.invalidate(ctx, tagevict.InvalidateRequest{All: true}, func() (int, error) {
		return s.TagSets.ClearWithProgress(ctx, progress)
	})
}

// invalidate goes on to the tag sets even if the lazy store fails. An entry of
// either store may be built from entries of the other, so the lazy store, which
// costs next to nothing, is done both before and after.
func (s Stores) invalidate(ctx context.Context, req tagevict.InvalidateRequest, inTagSets func() (int, error)) (int, error) {
	lazy := Lazy{s.Lazy}
	_, lazyErr := lazy.Invalidate(ctx, req)
	removed, err := 0, error(nil)
	if s.TagSets != nil {
		removed, err = inTagSets()
	}
	if err == nil && lazyErr == nil && removed > 0 {
		_, lazyErr = lazy.Invalidate(ctx, req)
	}
	if lazyErr != nil {
		lazyErr = fmt.Errorf("in the lazy store: %w", lazyErr)
	}
	return removed, cmp.Or(err, lazyErr)
}

// InUse says which of the stores have ever been used.
func (s Stores) InUse(ctx context.Context) (tagSets, lazy bool, err error) {
	if s.TagSets != nil {
		if tagSets, err = s.TagSets.Exists(ctx); err != nil {
			return false, false, err
		}
	}
	lazy, err = Lazy{s.Lazy}.Exists(ctx)
	return tagSets, lazy, err
}

// UnknownError reports a namespace that has no key on a server that has other
// namespaces, or may have.
type UnknownError struct {
	Others []string
	Cause  error // why Others may be incomplete
}

func (e *UnknownError) Error() string {
	const most = 20
	var parts []string
	if len(e.Others) > 0 {
		list := "the server has: " + strings.Join(e.Others[:min(len(e.Others), most)], ", ")
		if len(e.Others) > most {
			list += fmt.Sprintf(" and %d more", len(e.Others)-most)
		}
		parts = append(parts, list)
	}
	if errors.Is(e.Cause, context.DeadlineExceeded) {
		parts = append(parts, "'tagctl namespaces' lists them all")
	} else if e.Cause != nil {
		parts = append(parts, "cannot "+e.Cause.Error())
	}
	return strings.Join(parts, "; ")
}

// Find looks for any key of a namespace. It returns false and no error if the
// server has no namespace at all, and an *UnknownError if it may have others.
// It scans the keyspace for at most the runner's timeout, so ask the stores
// first.
func Find(ctx context.Context, run *runner.Runner, namespace string) (bool, error) {
	bounded, cancel := context.WithTimeout(ctx, run.Timeout())
	defer cancel()
	names, err := index.Namespaces(bounded, run)
	switch {
	case slices.Contains(names, namespace):
		return true, nil
	case ctx.Err() != nil:
		return false, ctx.Err()
	case len(names) == 0 && err == nil:
		return false, nil
	}
	return false, &UnknownError{names, err}
}
