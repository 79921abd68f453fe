package main

import (
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"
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
		since, err := parseSpan(text, now)
		start, end := between(since, since)
		got := fmt.Sprint(start.In(zone).Format("01-02 15:04:05"), " ", end.Sub(start))
		if err != nil {
			got = "refused"
		}
		if got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func TestAnEndThatIsYetToComeIsToday(t *testing.T) {
	now := time.Date(2026, 3, 2, 14, 30, 0, 0, time.UTC)
	for flags, want := range map[[2]string]string{
		{"", "14:31"}:      "03-02 14:32",
		{"2d", "14:31"}:    "03-02 14:32",
		{"09:00", "23:00"}: "03-02 23:01",
		{"23:50", "00:10"}: "03-02 00:11",
		{"23:50", "14:31"}: "03-02 14:32",
		{"22:00", "23:00"}: "03-01 23:01",
	} {
		since, _ := parseSpan(flags[0], now)
		until, _ := parseSpan(flags[1], now)
		if _, end := between(since, until); end.Format("01-02 15:04") != want {
			t.Errorf("%q ends at %v, want %s", flags, end, want)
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

func TestServeRecordsOnePurgeOfTwoStoresOnce(t *testing.T) {
	t.Parallel()
	c := newCLI(t, redisKind.shared(t).Addr)
	c.run("set", "k", "v", "--tag", "t")
	c.run("set", "k", "v", "--tag", "t", "--lazy")
	sidecar := startServe(t, c, serveTestToken)
	sidecar.expect(serveHookPath, `{"tags":["t"]}`, http.StatusOK, `"deleted":1`)
	sidecar.stop(syscall.SIGTERM)
	if records := runJSON[[]recordJSON](c, "history"); len(records) != 1 || records[0].By != newApp(nil, nil, nil, func(string) string { return "" }).actor() {
		t.Errorf("got %+v", records)
	}
}
