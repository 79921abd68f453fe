package tagevict_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
)

// chill gives a cache a long run of misses.
func chill(t *testing.T, c *cache, spy *spy) {
	for i := range 50 {
		loads(t, c, "k"+strconv.Itoa(i), gives("old", "t"), "old")
	}
	spy.Drain()
}

func TestColdCacheSkipsItsLookupUntilItHits(t *testing.T) {
	staged(t, func(w world) {
		c, spy := w.process(tagevict.Options{})
		chill(t, c, spy)
		loads(t, c, "new", gives("loaded"), "loaded")
		if calls := spy.Drain(); strings.Contains(calls, "read") {
			t.Errorf("a miss made the calls %q", calls)
		}
		for range 5 {
			spy.Drain()
			loads(t, c, "k0", gives("loaded again"), "old")
		}
		if calls := spy.Drain(); strings.Contains(calls, "acquire") {
			t.Errorf("the fifth hit made the calls %q", calls)
		}
	})
}

func TestColdCacheStillServesWhatASoftPurgeLeaves(t *testing.T) {
	w, _ := onMiniredis(t)
	c, spy := w.process(tagevict.Options{BackgroundRefresh: true})
	chill(t, c, spy)
	_, err := c.SoftPurge(t.Context(), time.Hour, "t")
	check(t, err)
	loads(t, c, "k0", gives("new", "t"), "old")
}

func TestColdCacheHitsAgainWhileLeasesFail(t *testing.T) {
	staged(t, func(w world) {
		c, spy := w.process(tagevict.Options{})
		chill(t, c, spy)
		spy.Fail("acquire", contract.ErrFull)
		for range 3 {
			loads(t, c, "new", gives("loaded"), "loaded")
		}
		loads(t, c, "k0", gives("loaded again"), "old")
	})
}
