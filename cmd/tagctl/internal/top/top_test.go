package top

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/reportlog"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/display"
)

var now = time.Date(2026, 3, 1, 14, 15, 10, 0, time.UTC)

// periods returns a window in which counts says what was reported some time ago.
func periods(counts func(ago time.Duration) map[string]store.Counts) (all []reportlog.Period) {
	for ago := Window; ago > 0; ago -= 10 * time.Second {
		all = append(all, reportlog.Period{Start: now.Add(-ago), Caches: counts(ago)})
	}
	return append(all, reportlog.Period{Start: now})
}

func record(ago time.Duration, by string, change purgehistory.Change, names ...string) purgehistory.Record {
	change.Names = names
	return purgehistory.Record{Change: change, At: now.Add(-ago), By: by}
}

func TestAViewOfAnIncident(t *testing.T) {
	window := periods(func(ago time.Duration) map[string]store.Counts {
		caches := map[string]store.Counts{"pages": {store.MemoryHits: 1_990_000, store.Misses: 10_000}}
		if ago <= 30*time.Second {
			caches["pages"] = store.Counts{store.MemoryHits: 500, store.StoreHits: 100, store.Misses: 400, store.Loads: 400, store.LoadMicros: 4_800_000}
		}
		if ago == 2*time.Minute {
			caches["a\nb"] = store.Counts{store.Misses: 9, "refused_purged": 7, "refused_hold_off": 2, store.Unstored: 3, reportlog.Stale: 1}
		}
		return caches
	})
	rollback := record(30*time.Second, "web", purgehistory.Change{Kind: purgehistory.Rollback}, "tagset shard 0")
	rollback.Reason = "the server has restarted"
	history := []purgehistory.Record{
		record(time.Second, "relay", purgehistory.Change{Kind: purgehistory.Purge, Deleted: 10}, "product:1", "brand:2"),
		rollback,
		record(time.Minute, "web", purgehistory.Change{Kind: purgehistory.SoftPurge, Deleted: 3}, "product:1"),
		record(time.Minute, "web", purgehistory.Change{Kind: purgehistory.Purge, Deleted: 1}, "product:1"),
		record(time.Minute, "web", purgehistory.Change{Kind: purgehistory.Delete, Deleted: 1}, "a key"),
		record(time.Minute, "web", purgehistory.Change{Kind: purgehistory.Purge, Uncounted: true}, "lazy"),
	}
	want := `14:15:10  shop, last 15m

CACHE     CALLS/S  MEMORY  REDIS  HIT RATE, 5m     LOADS/S LOAD TIME
pages         100   50.0%  10.0%  █████████████▃▃       40     12 ms
"a\nb"          0       -      -          ▁              0         -
  ! 3 could not be stored, 1 found stale (see tagctl audit)
  refused fills: 7 purged, 2 hold_off

TAG, SINCE 14:14:10  PURGES  REMOVED  BY
product:1                 3       ~9  web +1
brand:2                   1       ~5  relay
lazy                      1        -  web

ROLLBACKS  1, the latest at 14:14:40: tagset shard 0
  the server has restarted`
	if diff := cmp.Diff(strings.Split(want, "\n"), NewView(now, Live, window, history).Lines("shop", 80, 23)); diff != "" {
		t.Error(diff)
	}
}

func TestRatesStartWithTheFirstReport(t *testing.T) {
	window := periods(func(ago time.Duration) map[string]store.Counts {
		if ago != time.Minute {
			return nil
		}
		return map[string]store.Counts{"pages": {store.StoreHits: 600}}
	})
	if row := NewView(now, Once, window, nil).Lines("", 80, 23)[3]; strings.Fields(row)[1] != "10" {
		t.Errorf("600 calls in the last minute: %s", row)
	}
}

func TestACrowdedViewKeepsEachPartAndItsColumns(t *testing.T) {
	caches, history := map[string]store.Counts{}, []purgehistory.Record{record(0, "web", purgehistory.Change{Kind: purgehistory.Rollback})}
	for i := range 50 {
		name := fmt.Sprint(i, strings.Repeat("長", 100))
		caches[name] = store.Counts{store.MemoryHits: 1e12, store.Loads: 1e9, store.LoadMicros: 6e16, store.Unstored: i % 2}
		history = append(history, record(0, "web", purgehistory.Change{Kind: purgehistory.Purge, Deleted: 1e9}, name))
	}
	view := NewView(now, Live, periods(func(time.Duration) map[string]store.Counts { return caches }), history)
	for height := range 40 {
		lines := view.Lines("shop", 80, height)
		text := strings.Join(lines, "\n")
		if len(lines) > height || slices.ContainsFunc(lines, func(line string) bool { return display.Width(line) > 80 }) ||
			height >= 23 && (!strings.Contains(text, " more\n") || strings.Count(text, "web") < fewTags || !strings.Contains(text, "ROLLBACKS")) {
			t.Errorf("in %d lines:\n%s", height, text)
		}
	}
}
