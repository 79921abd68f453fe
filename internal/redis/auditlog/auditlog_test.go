package auditlog

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

var sample = Finding{Cache: "products", Lazy: true, Finding: tagevict.Finding{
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
		add := func(t *testing.T, l Log, report tagevict.AuditReport) {
			t.Helper()
			if err := l.Add(t.Context(), report, true); err != nil {
				t.Fatal(err)
			}
		}

		t.Run("sums each cache's reports", func(t *testing.T) {
			l := newLog()
			add(t, l, tagevict.AuditReport{Cache: "products", Checked: 10, Findings: []tagevict.Finding{sample.Finding}})
			add(t, l, tagevict.AuditReport{Cache: "products", Checked: 5, Unstable: 2})
			add(t, l, tagevict.AuditReport{Cache: "a:b", Checked: 1})
			earlier := time.Now().Add(-3 * time.Hour).Truncate(Period)
			testserver.Do(t, client, "ZADD", keyname.AuditCounts(l.Namespace, earlier.Unix()), "100", "checked:products")

			for since, checked := range map[time.Time]int{time.Now().Add(-time.Hour): 15, {}: 115} {
				counts, _, err := l.Counts(t.Context(), since)
				if want := []Count{{"a:b", 1, 0, 0}, {"products", checked, 1, 2}}; err != nil || !slices.Equal(counts, want) {
					t.Errorf("since %v: got %v, %v; want %v", since, counts, err, want)
				}
			}
			if got, _, err := l.Findings(t.Context(), sample.Found); err != nil || !reflect.DeepEqual(got, []Finding{sample}) {
				t.Errorf("got %+v, %v", got, err)
			}
			if got, _, _ := l.Findings(t.Context(), sample.Found.Add(time.Millisecond)); len(got) > 0 {
				t.Errorf("an older finding was listed: %+v", got)
			}
		})

		t.Run("keeps the latest findings within its bound", func(t *testing.T) {
			l, report := newLog(), tagevict.AuditReport{Cache: "pages"}
			tags := slices.Repeat([]string{"product:12345"}, 10_000)
			for i := range findingsPerReport + 1 {
				report.Findings = append(report.Findings, tagevict.Finding{Key: fmt.Sprint(i), Found: time.UnixMilli(int64(i + 1)), Tags: tags, LoadedTags: tags})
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

		t.Run("counts a bounded number of caches", func(t *testing.T) {
			l, err := newLog(), error(nil)
			// A new period may begin meanwhile.
			for i := 0; err == nil && i <= 2*maxCaches; i++ {
				if err = l.Add(t.Context(), tagevict.AuditReport{Cache: fmt.Sprint(i), Checked: 1}, false); err != nil && i < maxCaches {
					t.Fatalf("cache %d: %v", i, err)
				}
			}
			if !errors.Is(err, tagevict.ErrInvalid) {
				t.Errorf("got %v", err)
			}
			add(t, l, tagevict.AuditReport{Cache: fmt.Sprint(maxCaches - 1), Checked: 1})
		})
	})
}
