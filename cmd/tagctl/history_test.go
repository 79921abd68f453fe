package main

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/auditlog"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestTimesAsPeopleWriteThem(t *testing.T) {
	zone := time.FixedZone("", 2*3600)
	now := time.Date(2026, 3, 1, 14, 30, 0, 0, zone)
	for text, want := range map[string]string{
		"15m":                  "03-01 14:15:00 0s",
		"2d":                   "02-27 14:30:00 0s",
		"14:02":                "03-01 14:02:00 1m0s",
		"9:05:07":              "03-01 09:05:07 1s",
		"23:50":                "02-28 23:50:00 1m0s",
		"2026-02-03":           "02-03 00:00:00 24h0m0s",
		"2026-02-03 04:05":     "02-03 04:05:00 1m0s",
		"2026-02-03T04:05:06":  "02-03 04:05:06 1s",
		"2026-02-03T04:05:06Z": "02-03 06:05:06 1ms",
		"2026-02-03 04:05:06Z": "02-03 06:05:06 1ms",
		"1772368200000":        "03-01 14:30:00 1ms",
		"1772368200":           "refused",
		"15":                   "refused",
		"-5m":                  "refused",
		"never":                "refused",
		"25:00":                "refused",
		"":                     "refused",
	} {
		start, end, err := parseSpan(text, now)
		got := fmt.Sprint(start.In(zone).Format("01-02 15:04:05"), " ", end.Sub(start))
		if err != nil {
			got = "refused"
		}
		if got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func TestABulkPurgeIsOneRecord(t *testing.T) {
	t.Parallel()
	c := newCLI(t, redisKind.shared(t).Addr)
	c.run("set", "k", "v", "--tag", "first")
	c.purge("first")
	var tags strings.Builder
	for i := range 5000 {
		fmt.Fprintln(&tags, "product:", i)
	}
	c.pipe(tags.String(), "purge", "--from", "-")
	records := runJSON[[]recordJSON](c, "history")
	if len(records) != 2 || len(records[0].Tags)+records[0].Omitted != 5000 || records[1].Deleted != 1 {
		t.Fatalf("got %.300v", fmt.Sprint(records))
	}
	if got := c.try("", "history", "product: 999"); got.stdout != "" || !strings.Contains(got.stderr, "may have covered it") {
		t.Errorf("a tag that the record left out: %+v", got)
	}
}

func TestAFindingListsThePurgesInItsLifetimeThatRemovedNothing(t *testing.T) {
	finding := auditlog.Finding{AuditFinding: tagevict.AuditFinding{Key: "product:42", Written: time.Unix(10, 0), Found: time.Unix(20, 0)}}
	record := func(at int64, tag string, change purgehistory.Change) purgehistory.Record {
		change.Names = []string{tag}
		return purgehistory.Record{At: time.Unix(at, 0), Change: change}
	}
	empty := purgehistory.Change{Kind: purgehistory.Purge}
	history := []purgehistory.Record{
		record(21, "later", empty),
		record(19, "other:7", empty),
		record(18, "other:7", empty),
		record(17, "hit", purgehistory.Change{Kind: purgehistory.Purge, Deleted: 1}),
		record(16, "lazy", purgehistory.Change{Kind: purgehistory.Purge, Uncounted: true}),
		record(15, "key", purgehistory.Change{Kind: purgehistory.Delete}),
		record(14, "price:42", purgehistory.Change{Kind: purgehistory.SoftPurge}),
		record(9, "earlier", empty),
	}
	for lazy, want := range map[bool]string{false: "price:42@14 other:7@19 ", true: "price:42@14 other:7@19 lazy@16 "} {
		finding.Lazy = lazy
		var got string
		for _, r := range emptyPurges(finding, history) {
			got += fmt.Sprintf("%s@%d ", r.Names[0], r.At.Unix())
		}
		if got != want {
			t.Errorf("lazy %v: got %s, want %s", lazy, got, want)
		}
	}
}

// serve purges through the stores, which write the history themselves.
func TestAStoreOfTagctlsNamesItsUserInTheHistory(t *testing.T) {
	t.Parallel()
	c := newCLI(t, redisKind.shared(t).Addr)
	c.run("set", "k", "v", "--tag", "t")
	a := newApp(nil, io.Discard, io.Discard, func(name string) string { return map[string]string{"TAGCTL_ACTOR": "ann@desk"}[name] })
	a.options.URL, a.namespace, a.timeout = c.url, c.namespace, time.Minute
	store, err := a.openStore(t.Context(), engine.Config{})
	if err != nil {
		t.Fatal(err)
	}
	defer a.client.Close()
	defer store.Close()
	if _, err := store.Purge(t.Context(), "t"); err != nil {
		t.Fatal(err)
	}
	testserver.Eventually(t, "the history names the user", func() bool {
		return strings.Contains(c.run("history", "--json"), `"by":"ann@desk"`)
	})
}
