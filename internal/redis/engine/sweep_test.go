package engine

import (
	"fmt"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestSweepsAreRarerOnlyWhileTheyFindNothing(t *testing.T) {
	t.Parallel()
	e := open(t, testserver.Redis(t).Client(t), Config{})
	schedule := &e.shards[0].sweeps
	dueEarly := func() bool {
		schedule.unswept.Store(sweepEvery)
		return schedule.due()
	}
	var keys []string
	for i := range 10 {
		keys = append(keys, fill(t, e, fmt.Sprint(i, "-"), 500, "t")...)
	}
	if dueEarly() {
		t.Error("a clean index is swept as often as a dirty one")
	}
	ok(t, e.Delete(t.Context(), keys...))
	schedule.unswept.Store(sweepCleanEvery - 1)
	fill(t, e, "new", 1, "t")
	if !dueEarly() {
		t.Error("a dirty index is swept as rarely as a clean one")
	}
}
