package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/reportlog"
	"github.com/tagevict/tagevict/internal/text/display"
)

const (
	auditWindow = time.Hour

	// How many of the latest findings are listed, and how many purges with each.
	findingsShown, findingsInJSON = 10, 100
	purgesListed                  = 10
)

func auditCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "audit",
		Short: "Show whether caches have served stale values",
		Long: `Show what the caches that set AuditRate have found, in all processes: how many
hits each has checked against its loader, how many were stale, and the latest of
those. A stale entry usually lacks a tag, so each comes with the purges since it
was written that may have been meant for it.

The exit status is 1 if there is a finding in the last hour, or since --since.`,
		Example: `  tagctl -n shop audit
  tagctl audit --since 10m --json | jq -r '.findings[].key'`,
	}
	since := span{start: time.Now().Add(-auditWindow)}
	spanFlag(cmd, &since, "since", "look back to `TIME`, as for history (default 1h)")
	return a.opens(cmd, readOnly, func(ctx context.Context, _ []string) error {
		start, _ := between(since, span{})
		result, err := a.readAudit(ctx, start)
		if err == nil {
			err = a.printTable(a.jsonAudit(result), func(t *table) { a.describeAudit(t, result) })
		}
		if err == nil && len(result.findings) > 0 {
			return errReported
		}
		return err
	})
}

// auditResult is what audit shows.
type auditResult struct {
	counts      []auditCountJSON
	countedFrom time.Time
	findings    []reportlog.Finding   // newest first
	history     []purgehistory.Record // newest first; read only if there are findings
}

func (a *app) readAudit(ctx context.Context, since time.Time) (result auditResult, err error) {
	log, unreadable := reportlog.Log{Runner: a.ns.Runner, Namespace: a.namespace}, 0
	// A finding is counted before it is added, so in this order each is counted.
	if result.findings, unreadable, err = log.Findings(ctx, since); err != nil {
		return result, err
	} else if unreadable > 0 {
		return result, fmt.Errorf("this tagctl cannot read %s", count(unreadable, "finding", "findings"))
	}
	periods, err := log.Periods(ctx, reportlog.Audits, since)
	if err != nil {
		return result, err
	}
	result.countedFrom = periods[0].Start
	sums := reportlog.Sum(periods).Caches
	for _, cache := range slices.Sorted(maps.Keys(sums)) {
		sum := sums[cache]
		result.counts = append(result.counts, auditCountJSON{cache, sum[reportlog.Checked], sum[reportlog.Stale], sum[reportlog.Unstable]})
	}
	if len(result.findings) > 0 {
		oldest := slices.MinFunc(result.findings, func(x, y reportlog.Finding) int { return x.Written.Compare(y.Written) })
		result.history, err = a.readHistory(ctx, oldest.Written)
		a.warn(err) // it only gives hints
	} else if len(result.counts) == 0 {
		// A mistyped namespace must not pass for a healthy one.
		if err := a.unlessMistyped(a.ns.Require(ctx)); err != nil {
			return result, err
		}
		a.warnf("no hit has been checked in %s since %s; a cache checks them if it sets AuditRate", a.where(), result.countedFrom.Format(timeLayout))
	}
	return result, nil
}

// explainingPurges returns the purges in a stale entry's lifetime that could explain it,
// and of repeats only the latest.
func explainingPurges(f reportlog.Finding, history []purgehistory.Record) (purges []purgehistory.Record) {
	seen := map[string]bool{}
	for _, r := range history {
		isPurge := r.Kind == purgehistory.Purge || r.Kind == purgehistory.SoftPurge
		if !isPurge || r.At.Before(f.Written) || r.At.After(f.Found) {
			continue
		}
		names := strings.Join(r.Names, "\x00")
		if len(purges) < purgesListed && !seen[names] && slices.ContainsFunc(r.Names, func(tag string) bool { return explains(r, tag, f) }) {
			purges, seen[names] = append(purges, r), true
		}
	}
	return purges
}

// explains reports whether a purge of tag may have been meant for a stale entry, and
// have missed it.
func explains(r purgehistory.Record, tag string, f reportlog.Finding) bool {
	switch {
	case slices.Contains(f.Tags, tag):
		return r.Incomplete // a finished one would have removed the entry
	case r.Deleted > 0, r.Uncounted && !f.Lazy: // the lazy store cannot tell an empty purge
		return false
	}
	// It must have something to do with the entry: the loader names it now, or its ID is
	// in the key, or in a tag of which it may be another spelling.
	sameID := func(name string) bool { return strings.EqualFold(idOf(name), idOf(tag)) }
	words := strings.FieldsFunc(f.Key, func(r rune) bool { return strings.ContainsRune(":/=?&#., ", r) })
	return slices.ContainsFunc(slices.Concat(f.LoadedTags, words, f.Tags), sameID)
}

// idOf returns the 42 of product:42.
func idOf(tag string) string { return tag[strings.LastIndexAny(tag, ":=")+1:] }

// The JSON of audit.
type (
	auditJSON struct {
		place
		CountedFrom int64 `json:"counted_from_at_ms"`
		auditCountJSON
		Caches   []auditCountJSON `json:"caches"`
		Findings []findingJSON    `json:"findings"`
	}
	auditCountJSON struct {
		Cache    string `json:"cache,omitempty"`
		Checked  int    `json:"checked"`
		Stale    int    `json:"stale"`
		Unstable int    `json:"unstable"`
	}
	findingJSON struct {
		Cache       string       `json:"cache"`
		Key         string       `json:"key"`
		FoundAt     int64        `json:"found_at_ms"`
		WrittenAt   *int64       `json:"written_at_ms"`
		Age         *int64       `json:"age_ms"`
		Tags        []string     `json:"tags"`
		LoadedTags  []string     `json:"loaded_tags"`
		Fields      []string     `json:"fields"`
		Partial     bool         `json:"partial,omitempty"`
		EmptyPurges []recordJSON `json:"empty_purges"`
	}
)

func (a *app) jsonAudit(result auditResult) auditJSON {
	out := auditJSON{place: a.place(), CountedFrom: result.countedFrom.UnixMilli(), Caches: []auditCountJSON{}, Findings: []findingJSON{}}
	for _, c := range result.counts {
		out.Caches = append(out.Caches, auditCountJSON{jsonName(c.Cache), c.Checked, c.Stale, c.Unstable})
		out.Checked, out.Stale, out.Unstable = out.Checked+c.Checked, out.Stale+c.Stale, out.Unstable+c.Unstable
	}
	for _, f := range result.findings[:min(len(result.findings), findingsInJSON)] {
		finding := findingJSON{
			Cache: jsonName(f.Cache), Key: jsonName(f.Key), FoundAt: f.Found.UnixMilli(), WrittenAt: unixMillis(f.Written),
			Tags: jsonNames(f.Tags), LoadedTags: jsonNames(f.LoadedTags), Fields: jsonNames(f.Fields), Partial: f.Partial,
			EmptyPurges: []recordJSON{},
		}
		if !f.Written.IsZero() {
			finding.Age = new(f.Found.Sub(f.Written).Milliseconds())
		}
		for _, r := range explainingPurges(f, result.history) {
			finding.EmptyPurges = append(finding.EmptyPurges, jsonRecord(r))
		}
		out.Findings = append(out.Findings, finding)
	}
	return out
}

func (a *app) describeAudit(t *table, result auditResult) {
	for i, c := range result.counts {
		if i == 0 {
			t.linef("Hits checked in %s since %s:", a.where(), result.countedFrom.Format(timeLayout))
			t.row("CACHE", "CHECKED", "STALE", "SHARE", "UNSTABLE")
		}
		t.row(display.Name(c.Cache), c.Checked, c.Stale, fmt.Sprintf("%.3g%%", 100*float64(c.Stale)/float64(max(c.Checked, c.Stale, 1))), c.Unstable)
	}
	for _, f := range result.findings[:min(len(result.findings), findingsShown)] {
		t.linef("")
		describeFinding(t, f, explainingPurges(f, result.history))
	}
	if more := len(result.findings) - findingsShown; more > 0 {
		t.linef("\nand %s; --json lists the latest %d", count(more, "earlier finding", "earlier findings"), findingsInJSON)
	}
}

func describeFinding(t *table, f reportlog.Finding, purges []purgehistory.Record) {
	t.row("Stale key", display.Name(f.Key))
	t.row("Cache", display.Name(f.Cache))
	t.row("Found", timeAndAge(f.Found))
	if !f.Written.IsZero() {
		t.row("Age then", f.Found.Sub(f.Written).Round(time.Second))
	}
	if len(f.Fields) > 0 {
		t.row("Differs in", listNames(f.Fields, len(f.Fields)))
	}
	t.row("Its tags", listNames(f.Tags, len(f.Tags)))
	t.row("New load's tags", listNames(f.LoadedTags, len(f.LoadedTags)))
	if f.Partial {
		t.row("", "(long lists were cut short)")
	}
	for _, r := range purges {
		label := "Removed nothing"
		switch {
		case r.Incomplete:
			label = "Unfinished"
		case r.Uncounted:
			label = "Purged since"
		}
		t.row(label, fmt.Sprintf("%s of %s at %s %s", r.Kind, subjectOf(r), r.At.Format(timeLayout), authorOf(r)))
	}
	if len(purges) == 0 {
		t.row("Purges", "none in the history points to it; a write may have sent none")
	}
}
