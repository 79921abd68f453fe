package tagevict_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/spystore"
)

// chill gives a cache a long run of misses.
func chill(t testing.TB, c *cache, spy *spy) {
	for i := range 50 {
		loads(t, c, "k"+strconv.Itoa(i), gives("old", "t"), "old")
	}
	spy.Drain()
}

func TestColdCacheSkipsItsLookupUntilItHits(t *testing.T) {
	staged(t, func(w world) {
		c, spy := w.process(tagevict.Options{})
		chill(w, c, spy)
		loads(w, c, "new", gives("loaded"), "loaded")
		if calls := spy.Drain(); strings.Contains(calls, "read") {
			w.Errorf("a miss made the calls %q", calls)
		}
		for range 5 {
			spy.Drain()
			loads(w, c, "k0", gives("loaded again"), "old")
		}
		if calls := spy.Drain(); strings.Contains(calls, "acquire") {
			w.Errorf("the fifth hit made the calls %q", calls)
		}
	})
}

func TestColdCacheStillServesWhatASoftPurgeLeaves(t *testing.T) {
	_, store := onMiniredis(t)
	spy := spystore.New(store)
	c := open[string](t, spy, tagevict.Options{BackgroundRefresh: true})
	chill(t, c, spy)
	_, err := c.SoftPurge(t.Context(), time.Hour, "t")
	check(t, err)
	loads(t, c, "k0", gives("new", "t"), "old")
}

func TestColdCacheHitsAgainWhileLeasesFail(t *testing.T) {
	staged(t, func(w world) {
		c, spy := w.process(tagevict.Options{})
		chill(w, c, spy)
		spy.Fail("acquire", contract.ErrFull)
		for range 3 {
			loads(w, c, "new", gives("loaded"), "loaded")
		}
		loads(w, c, "k0", gives("loaded again"), "old")
	})
}
