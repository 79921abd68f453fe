package tagevict_test

import (
	"context"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
)

func notOld(w world, c *cache, key string) {
	w.Helper()
	if got := peek(w, c, key); got == "old" {
		w.Errorf("%s is %q after an acknowledged change", key, got)
	}
}

func TestWritersSetLeavesAReadersSetFenced(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		holds(w, c, "k", nothing) // the reader, which then reads "old"
		writer, cancel := context.WithCancel(w.Context())
		defer cancel()
		check(w, c.Set(writer, "k", "new", 0, "t"))
		purge(w, c, "t")
		check(w, c.Set(w.Context(), "k", "old", 0, "t")) // the reader
		notOld(w, c, "k")
	})
}

func TestOldMissGivesWayWithoutTheLaterOnes(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		holds(w, c, "k", nothing) // no Set follows
		time.Sleep(9990 * time.Millisecond)
		holds(w, c, "k", nothing) // reader 1 reads "old"
		purge(w, c, "t")
		time.Sleep(20 * time.Millisecond)
		holds(w, c, "k", nothing) // reader 2
		check(w, c.Set(w.Context(), "k", "new", 0, "t"))
		check(w, c.Set(w.Context(), "k", "old", 0, "t"))
		notOld(w, c, "k")
	})
}

// tombstoned leaves a tombstone under k, and one open miss in a from before it.
func tombstoned(w world, a *cache) {
	holds(w, a, "k", nothing)
	holds(w, a, "k", nothing)
	purge(w, a, "t")
	check(w, a.Set(w.Context(), "k", "older", 0, "t"))
}

func TestRefusedSetOfAnotherValueFencesReaders(t *testing.T) {
	staged(t, func(w world) {
		a, _ := w.process(tagevict.Options{})
		b, _ := w.process(tagevict.Options{})
		tombstoned(w, a)
		holds(w, b, "k", nothing) // reads "old"
		check(w, a.Set(w.Context(), "k", "new", 0, "t"))
		check(w, b.Set(w.Context(), "k", "old", 0, "t"))
		notOld(w, a, "k")
	})
}

func TestRefusedSetOfAnotherValueRemovesPages(t *testing.T) {
	staged(t, func(w world) {
		a, _ := w.process(tagevict.Options{})
		tombstoned(w, a)
		loads(w, a, "page", func(ctx context.Context, _ *tagevict.Fill) (string, error) {
			_, _, err := a.Get(ctx, "k")
			return "old", err
		}, "old")
		check(w, a.Set(w.Context(), "k", "new", 0, "t"))
		notOld(w, a, "page")
	})
}

func TestSetLeavesNoOlderValueAfterItsContextHasEnded(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		loads(w, c, "k", gives("old", "t"), "old")
		ctx, cancel := context.WithCancel(w.Context())
		cancel()
		_ = c.Set(ctx, "k", "new", 0, "t")
		time.Sleep(time.Second)
		notOld(w, c, "k")
	})
}

func TestContentBuiltWithGetAndSetIsNotCacheableWithoutItsTags(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		ctx, fill := tagevict.WithFill(w.Context())
		_, _, _ = c.Get(ctx, "k")
		check(w, c.Set(ctx, "k", "v", 0, "t"))
		if fill.Cacheable() && len(fill.Tags()) == 0 {
			w.Error("cacheable, without tag t")
		}
	})
}
