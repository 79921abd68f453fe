package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/text/display"
)

func historyCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "history [TAG|KEY]",
		Short: "Show who purged what, when and why",
		Long: `Show the namespace's purges, soft purges, deletes, clears and bumps, newest
first, and each time that Redis went back in time. With TAG, show those that named
it, as a tag or as a key.

A TIME is a duration ago (15m, 2d), a local time (14:02, "2026-03-01 14:02"),
RFC 3339, or milliseconds since 1970. Both ends are included.`,
		Example: `  tagctl history --since 14:00 --until 14:05
  tagctl history product:42 --json`,
	}
	var since, until span
	spanFlag(cmd, &since, "since", "show nothing before `TIME`")
	spanFlag(cmd, &until, "until", "show nothing after `TIME`")
	return a.opens(cmd, readOnly, func(ctx context.Context, args []string) error {
		start, end := between(since, until)
		if !end.IsZero() && end.Before(start) {
			return usagef("--until is %s, which is before --since, %s", until.start.Format(timeLayout), start.Format(timeLayout))
		}
		// Only the whole history shows whether it reaches back as far as the range.
		records, err := a.readHistory(ctx, time.Time{})
		if err != nil {
			return err
		}
		tooLate := func(r purgehistory.Record) bool { return !end.IsZero() && !r.At.Before(end) }
		if len(records) == 0 {
			a.warn(cmp.Or(a.ns.Require(ctx), fmt.Errorf("the history of %s is empty", a.where())))
		} else if oldest := records[len(records)-1]; tooLate(oldest) || !start.IsZero() && oldest.At.After(start) {
			a.warnf("the history goes back only to %s", oldest.At.Format(timeLayout))
		}
		records = slices.DeleteFunc(records, func(r purgehistory.Record) bool { return r.At.Before(start) || tooLate(r) })
		if len(args) == 1 {
			records = a.recordsNaming(records, args[0])
		}
		return printList(a, records, nil, recordItem, "TIME", "KIND", "TAGS OR KEYS", "ENTRIES", "BY", "REASON")
	})
}

// readHistory returns the records from a time on, newest first.
func (a *app) readHistory(ctx context.Context, since time.Time) ([]purgehistory.Record, error) {
	records, unreadable, err := purgehistory.Read(ctx, a.ns.Runner, a.namespace, since)
	if unreadable > 0 {
		a.warnf("skipped %s of the history that this tagctl cannot read", count(unreadable, "part", "parts"))
	}
	return records, err
}

// recordsNaming returns the records that name a tag or key, and warns of the others
// that may have covered it.
func (a *app) recordsNaming(records []purgehistory.Record, name string) (named []purgehistory.Record) {
	var unsure []purgehistory.Record
	for _, r := range records {
		if slices.Contains(r.Names, name) {
			named = append(named, r)
		} else if r.Omitted > 0 || len(r.Names) == 0 || r.Kind == purgehistory.Rollback {
			unsure = append(unsure, r)
		}
	}
	if len(unsure) > 0 {
		latest := unsure[0]
		a.warnf("%s may have covered it too; the latest: %s of %s at %s by %s", count(len(unsure), "clear, rollback or bulk change", "clears, rollbacks or bulk changes"),
			latest.Kind, subjectOf(latest), latest.At.Format(timeLayout), latest.By)
	}
	return named
}

// recordJSON is the JSON of a record of the history.
type recordJSON struct {
	PurgedAt int64    `json:"purged_at_ms"`
	Kind     string   `json:"kind"`
	Tags     []string `json:"tags"`
	Keys     []string `json:"keys,omitempty"`
	Omitted  int      `json:"omitted,omitempty"`
	Deleted  int      `json:"deleted"`
	Counted  bool     `json:"counted"`
	Soft     int64    `json:"soft_ms,omitempty"`
	Finished bool     `json:"finished"`
	By       string   `json:"by"`
	Reason   string   `json:"reason"`
}

func jsonRecord(r purgehistory.Record) recordJSON {
	out := recordJSON{
		PurgedAt: r.At.UnixMilli(), Kind: r.Kind.String(), Tags: jsonNames(r.Names), Omitted: r.Omitted,
		Deleted: r.Deleted, Counted: !r.Uncounted, Soft: r.Window.Milliseconds(), Finished: !r.Incomplete, By: r.By, Reason: r.Reason,
	}
	if r.Kind.NamesKeys() {
		out.Tags, out.Keys = []string{}, out.Tags
	}
	return out
}

func recordItem(r purgehistory.Record) item {
	kind, entries := r.Kind.String(), strconv.Itoa(r.Deleted)
	if r.Window > 0 {
		kind += " " + r.Window.String()
	}
	if r.Uncounted {
		entries = "uncounted"
	}
	if r.Incomplete {
		entries += ", unfinished"
	}
	return item{json: jsonRecord(r), cells: []any{r.At.Format(timeLayout), kind, subjectOf(r), entries, r.By, r.Reason}}
}

// subjectOf says briefly what a record is about.
func subjectOf(r purgehistory.Record) string {
	if len(r.Names) == 0 {
		return "everything"
	}
	return listSome(r.Names, len(r.Names)+r.Omitted)
}

// authorOf returns "by WHO (WHY)".
func authorOf(r purgehistory.Record) string {
	if r.Reason == "" {
		return "by " + display.Line(r.By)
	}
	return "by " + display.Line(r.By+" ("+r.Reason+")")
}
