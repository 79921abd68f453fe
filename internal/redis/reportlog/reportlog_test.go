package reportlog

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

var sample = Finding{Cache: "products", Lazy: true, Finding: store.Finding{
	Key: "product/42\xff", Written: time.UnixMilli(1700000000000), Found: time.UnixMilli(1700000060000),
	Tags: []string{"category:7"}, LoadedTags: []string{"category:7", "product:42"}, Fields: []string{"Price"},
}}

func TestFindingsKeepTheirStoredFormat(t *testing.T) {
	file, err := os.ReadFile("../../../testdata/formats/v1/audit-findings.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	snapshot := strings.TrimSpace(string(file))
	if item, _ := encode(sample); item != snapshot {
		t.Errorf("encoded as %s", item)
	}
	if got, _ := decode(snapshot); !reflect.DeepEqual(got, sample) {
		t.Errorf("decoded as %+v", got)
	}
	if _, ok := decode(strings.Replace(snapshot, `"version":1`, `"version":2`, 1)); ok {
		t.Error("another version was read")
	}
}

func TestLog(t *testing.T) {
	t.Parallel()
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		client := server.Client(t)
		newLog := func() Log { return Log{Runner: runner.New(client, 0), Namespace: testserver.Namespace()} }
		add := func(t *testing.T, l Log, report store.Report) {
			t.Helper()
			if err := l.Add(t.Context(), report, true); err != nil {
				t.Fatal(err)
			}
		}

		t.Run("sums each cache's reports", func(t *testing.T) {
			l := newLog()
			add(t, l, store.Report{Cache: "products", Checked: 10, Findings: []store.Finding{sample.Finding}})
			add(t, l, store.Report{Cache: "products", Checked: 5, Unstable: 2})
			add(t, l, store.Report{Cache: "a:b", Checked: 1})
			add(t, l, store.Report{Cache: "products", Counts: store.Counts{store.Misses: 3}})
			add(t, l, store.Report{Cache: "products", Counts: store.Counts{store.Misses: 4, store.Loads: 1}})
			earlier := time.Now().Add(-3 * time.Hour).Truncate(10 * time.Minute)
			testserver.Do(t, client, "ZADD", fmt.Sprintf("te:%s:audit:counts1:%d", l.Namespace, earlier.Unix()), "100", "checked:products")

			for _, c := range []struct {
				series Series
				since  time.Time
				want   string
			}{
				{Audits, time.Now().Add(-time.Hour), "map[a:b:map[checked:1] products:map[checked:15 stale:1 unstable:2]]"},
				{Audits, time.Time{}, "map[a:b:map[checked:1] products:map[checked:115 stale:1 unstable:2]]"},
				{Activity, time.Time{}, "map[products:map[loads:1 misses:7 stale:1]]"},
			} {
				periods, err := l.Periods(t.Context(), c.series, c.since)
				sum := Sum(periods)
				if got := fmt.Sprint(sum.Caches); err != nil || got != c.want {
					t.Errorf("since %v: got %s, %v; want %s", c.since, got, err, c.want)
				}
			}
			periods, _ := l.Periods(t.Context(), Activity, time.Time{})
			key := keyname.Activity(l.Namespace, Sum(periods).Start.Unix())
			if ttl, err := client.Do(t.Context(), client.B().Pttl().Key(key).Build()).AsInt64(); ttl <= 0 || ttl > Activity.kept.Milliseconds() {
				t.Errorf("the counts expire in %d ms, %v", ttl, err)
			}
			if got, _, err := l.Findings(t.Context(), sample.Found); err != nil || !reflect.DeepEqual(got, []Finding{sample}) {
				t.Errorf("got %+v, %v", got, err)
			}
			if got, _, _ := l.Findings(t.Context(), sample.Found.Add(time.Millisecond)); len(got) > 0 {
				t.Errorf("an older finding was listed: %+v", got)
			}
		})

		t.Run("keeps the latest findings within its bound", func(t *testing.T) {
			l, report := newLog(), store.Report{Cache: "pages"}
			tags := slices.Repeat([]string{"product:12345"}, 10_000)
			for i := range findingsPerReport + 1 {
				report.Findings = append(report.Findings, store.Finding{Key: fmt.Sprint(i), Found: time.UnixMilli(int64(i + 1)), Tags: tags, LoadedTags: tags})
			}
			add(t, l, report)
			got, _, err := l.Findings(t.Context(), time.Time{})
			if err != nil || len(got) < 50 || len(got) >= findingsPerReport {
				t.Fatalf("%d findings, %v", len(got), err)
			}
			if got[0].Key != fmt.Sprint(findingsPerReport) || !got[0].Partial {
				t.Errorf("the first is of %s, partial: %v", got[0].Key, got[0].Partial)
			}
		})

		t.Run("takes no part of a report that a period has no room for", func(t *testing.T) {
			l, crowd := newLog(), []string{}
			for i := range maxCounters - 1 {
				crowd = append(crowd, "1", fmt.Sprint("checked:", i))
			}
			// A new period may begin meanwhile.
			for _, at := range []time.Time{time.Now(), time.Now().Add(Audits.period)} {
				key := keyname.AuditCounts(l.Namespace, at.Truncate(Audits.period).Unix())
				testserver.Do(t, client, append([]string{"ZADD", key}, crowd...)...)
			}
			if err := l.Add(t.Context(), store.Report{Cache: "new", Checked: 1, Unstable: 1}, false); !errors.Is(err, store.ErrInvalid) {
				t.Errorf("got %v", err)
			}
			add(t, l, store.Report{Cache: "7", Checked: 1, Unstable: 1})
			if periods, err := l.Periods(t.Context(), Audits, time.Time{}); err != nil || Sum(periods).Caches["new"] != nil {
				t.Errorf("got %v, %v", Sum(periods).Caches["new"], err)
			}
		})
	})
}
