package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/text/display"
)

// shownNames is how many names a line for people lists.
const shownNames = 5

func historyCommand(a *app) *cobra.Command {
	var since, until timeFlag
	cmd := &cobra.Command{
		Use:   "history [TAG|KEY]",
		Short: "Show who purged what, when and why",
		Long: `Show the namespace's purges, soft purges, deletes, clears and bumps, newest
first. With TAG, show those that named it, as a tag or as a key.

A TIME is a duration ago (15m, 2d), a local time (14:02, "2026-03-01 14:02"),
RFC 3339, or milliseconds since 1970.`,
		Example: `  tagctl history --since 14:00 --until 14:05
  tagctl history product:42 --json`,
		Args: cobra.MaximumNArgs(1),
	}
	cmd.Flags().Var(&since, "since", "show nothing before `TIME`")
	cmd.Flags().Var(&until, "until", "show nothing after `TIME`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		for _, name := range args {
			if err := limits.Length("tag or key", name, limits.MaxKey); err != nil {
				return err
			}
		}
		bounded := cmd.Flags().Changed("until")
		if bounded && until.end.Before(since.start) {
			return usagef("--until is %s, which is before --since, %s", until.start.Format(timeLayout), since.start.Format(timeLayout))
		}
		// Only the whole history shows whether it reaches back as far as the range.
		records, err := a.readHistory(ctx, time.Time{})
		if err != nil {
			return err
		}
		tooEarly := func(r purgehistory.Record) bool { return r.At.Before(since.start) }
		tooLate := func(r purgehistory.Record) bool { return bounded && !r.At.Before(until.end) }
		if len(records) == 0 {
			a.explainEmptyHistory(ctx)
		} else if oldest := records[len(records)-1]; tooLate(oldest) || !since.start.IsZero() && oldest.At.After(since.start) {
			a.warnf("the history goes back only to %s", oldest.At.Format(timeLayout))
		}
		records = slices.DeleteFunc(records, func(r purgehistory.Record) bool { return tooEarly(r) || tooLate(r) })
		if len(args) == 1 {
			records = a.recordsNaming(records, args[0])
		}
		return a.printHistory(records)
	}
	return cmd
}

// explainEmptyHistory only warns: finding nothing is no failure.
func (a *app) explainEmptyHistory(ctx context.Context) {
	if err := a.unknownNamespace(ctx); err != nil {
		a.warnf("%v", err)
	} else {
		a.warnf("the history of %s is empty", a.where())
	}
}

// readHistory returns the records from a time on, newest first.
func (a *app) readHistory(ctx context.Context, since time.Time) ([]purgehistory.Record, error) {
	run, err := a.runner(ctx)
	if err != nil {
		return nil, err
	}
	records, unreadable, err := purgehistory.Read(ctx, run, a.namespace, since)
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
		} else if r.Omitted > 0 || len(r.Names) == 0 {
			unsure = append(unsure, r)
		}
	}
	if len(unsure) > 0 {
		latest := unsure[0]
		a.warnf("%s may have covered it too; the latest: %s of %s at %s by %s", count(len(unsure), "clear or bulk change", "clears or bulk changes"),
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

func (a *app) printHistory(records []purgehistory.Record) error {
	if a.json {
		out := a.list(false)
		for _, r := range records {
			if err := out.addJSON(jsonRecord(r)); err != nil {
				return err
			}
		}
		return out.close(nil)
	}
	if len(records) == 0 {
		return nil
	}
	t := a.table("TIME", "KIND", "TAGS OR KEYS", "ENTRIES", "BY", "REASON")
	for _, r := range records {
		entries := strconv.Itoa(r.Deleted)
		if r.Uncounted {
			entries = "uncounted"
		}
		if r.Incomplete {
			entries += ", unfinished"
		}
		t.row(r.At.Format(timeLayout), kindOf(r), subjectOf(r), entries, r.By, r.Reason)
	}
	return t.flush()
}

// kindOf adds its window to a soft purge.
func kindOf(r purgehistory.Record) string {
	if r.Kind == purgehistory.SoftPurge {
		return fmt.Sprint(r.Kind, " ", r.Window)
	}
	return r.Kind.String()
}

// subjectOf says briefly what a record is about.
func subjectOf(r purgehistory.Record) string {
	if len(r.Names) == 0 {
		return "everything"
	}
	return listNames(r.Names[:min(len(r.Names), shownNames)], len(r.Names)+r.Omitted)
}

// listNames shows names for people, and says how many more make up total.
func listNames(names []string, total int) string {
	if total == 0 {
		return "(none)"
	}
	words := make([]string, len(names))
	for i, name := range names {
		words[i] = display.Name(name)
	}
	if total > len(names) {
		words = append(words, fmt.Sprintf("and %d more", total-len(names)))
	}
	return strings.Join(words, " ")
}

// authorOf returns "by WHO (WHY)".
func authorOf(r purgehistory.Record) string {
	if r.Reason == "" {
		return "by " + display.Line(r.By)
	}
	return "by " + display.Line(r.By+" ("+r.Reason+")")
}
