package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/purge/outbox"
)

const (
	// relaySilence is how long after its last report a relay counts as stopped.
	// One that runs reports every 2 s.
	relaySilence = 20 * time.Second

	// outboxLag is the age at which a row in the outbox is overdue.
	outboxLag = time.Minute
)

// outboxJSON is an outbox's status, for pg status and /healthz.
type outboxJSON struct {
	Backlog       int64         `json:"backlog"`
	OldestAgeMs   int64         `json:"oldest_age_ms"`
	RelaySeenAtMs *int64        `json:"relay_seen_at_ms"`
	SetAside      int           `json:"set_aside"`
	Problems      []problemJSON `json:"problems"`
}

type problemJSON struct {
	Table   string `json:"table"`
	Problem string `json:"problem"`
	Minor   bool   `json:"minor"`
}

func newOutboxJSON(s outbox.Status) *outboxJSON {
	out := &outboxJSON{Backlog: s.Backlog, OldestAgeMs: s.OldestAge.Milliseconds(), SetAside: s.SetAside, Problems: []problemJSON{}}
	if !s.RelaySeen.IsZero() {
		out.RelaySeenAtMs = new(s.RelaySeen.UnixMilli())
	}
	for _, p := range s.Problems {
		out.Problems = append(out.Problems, problemJSON{p.Table, p.Text, p.Minor})
	}
	return out
}

func hasBrokenTable(s outbox.Status) bool {
	return slices.ContainsFunc(s.Problems, func(p outbox.Problem) bool { return !p.Minor })
}

func pgStatusCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the outbox's backlog, its relay and any trigger that does not work",
		Long: `Show the outbox's backlog, when a relay last reported, any table whose changes
are not purged as the rules say, and the tables that no rule covers.

The exit status is 1 if the relay has stopped, a tag has waited for over a minute
or a table has such a problem, and 3 if there is no outbox.`,
		Example: `  tagctl pg status --database postgres://app@db/shop`,
	}
	database := newDatabaseFlag(cmd)
	return runs(cmd, func(ctx context.Context, _ []string) error {
		db, err := database.open(ctx, a)
		if err != nil {
			return err
		}
		status, err := db.status(ctx, a)
		if err != nil {
			return err
		}
		err = a.printTable(struct {
			Database string `json:"database"`
			*outboxJSON
			Uncovered []string `json:"uncovered"`
		}{db.name, newOutboxJSON(status), append([]string{}, status.Uncovered...)}, func(t *table) { describeOutbox(t, db.name, status) })
		if faults := outboxFaults(status); err == nil && len(faults) > 0 {
			return fmt.Errorf("%s: %s", db.name, strings.Join(faults, "; "))
		}
		return err
	})
}

// outboxFaults says what an operator must act on. An outbox that is empty and
// has never had a relay was just installed, which is no fault.
func outboxFaults(s outbox.Status) (faults []string) {
	if s.Time.Sub(s.RelaySeen) > relaySilence && (s.Backlog > 0 || !s.RelaySeen.IsZero()) {
		faults = append(faults, "no relay is running; tagctl serve --database runs one")
	}
	if s.OldestAge > outboxLag {
		faults = append(faults, fmt.Sprintf("a tag has waited for %v", s.OldestAge.Round(time.Second)))
	}
	if hasBrokenTable(s) {
		faults = append(faults, "some changes are not purged as the rules say; a running relay mends triggers, and tagctl pg install replaces rules")
	}
	return faults
}

func describeOutbox(t *table, name string, s outbox.Status) {
	backlog := count(s.Backlog, "tag", "tags")
	if s.Backlog > 0 {
		backlog += fmt.Sprintf(", the oldest from %v ago", s.OldestAge.Round(time.Millisecond))
	}
	relay := "none has run yet"
	if silent := max(s.Time.Sub(s.RelaySeen), 0).Round(time.Second); !s.RelaySeen.IsZero() {
		if relay = fmt.Sprintf("last seen %v ago", silent); silent > relaySilence {
			relay = "stopped, " + relay
		}
	}
	t.row("Database", name)
	t.row("Backlog", backlog)
	t.row("Relay", relay)
	if s.SetAside > 0 {
		t.row("Set aside", count(s.SetAside, "tag", "tags")+", listed in the table tagevict.set_aside")
	}
	if len(s.Problems) == 0 {
		t.row("Triggers", "all in place")
	}
	for _, p := range s.Problems {
		if p.Minor {
			t.row("Note", p.Table+": "+p.Text+"; a relay adds it")
		} else {
			t.row("Problem", p.Table+": "+p.Text)
		}
	}
	for _, name := range s.Uncovered {
		t.row("No rule", name)
	}
}
