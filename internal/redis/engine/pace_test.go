package engine

import (
	"fmt"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestSweepsAreRarerOnlyWhileTheyFindNothing(t *testing.T) {
	t.Parallel()
	e := open(t, testserver.Redis(t).Client(t), Config{})
	p := &e.shards[0].pace
	untilSweep := func() int {
		p.memberships.Store(0)
		return sweepQuantum - p.phase()
	}
	var keys []string
	for i := range 10 {
		keys = append(keys, fill(t, e, fmt.Sprint(i, "-"), 500, "t")...)
	}
	if n := untilSweep(); n != cleanQuantum {
		t.Errorf("a clean index is swept every %d memberships", n)
	}
	ok(t, e.Delete(t.Context(), keys...))
	p.memberships.Store(cleanQuantum - 1)
	fill(t, e, "new", 1, "t")
	if n := untilSweep(); n != sweepQuantum {
		t.Errorf("a dirty index is swept every %d memberships", n)
	}
}
