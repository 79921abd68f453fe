package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/text/display"
)

// statsResult is the JSON of stats.
type statsResult struct {
	place
	Entries     int       `json:"entries"`
	ValueBytes  int64     `json:"value_bytes"`
	Orphans     int       `json:"orphans"`
	Tags        int       `json:"tags"`
	Members     int       `json:"members"`
	DeadMembers int       `json:"dead_members"`
	Shards      int       `json:"shards"`
	Policy      string    `json:"eviction_policy"`
	Verified    bool      `json:"verified_reads"`
	Lazy        bool      `json:"lazy"`
	Largest     []tagSize `json:"largest"`
	StoredBytes int64     `json:"stored_bytes"`
}

func statsCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "stats",
		Short: "Count a namespace's entries, tags and memberships",
		Long: `Count a namespace's entries, tags and memberships. It scans the keyspace in
bounded steps and writes nothing.`,
		Example: `  tagctl stats -n shop
  tagctl stats --json | jq .dead_members`,
	}
	return a.opens(cmd, readOnly, func(ctx context.Context, _ []string) error {
		stores, err := a.storesToList(ctx)
		if err != nil {
			return err
		}
		stats, err := stores.Index().Survey(ctx, a.progress("counting", 0).set)
		if err != nil {
			return err
		}
		status := stores.Status()
		result := statsResult{
			place: a.place(), Entries: stats.Entries, ValueBytes: stats.ValueBytes, StoredBytes: stats.StoredBytes, Orphans: stats.Orphans,
			Tags: stats.Tags, Members: stats.Members, DeadMembers: stats.DeadMembers, Shards: len(status.Layout.Shards()),
			Policy: cmp.Or(status.Policy, "unknown"), Verified: status.Verified, Lazy: a.hasLazyStore(ctx), Largest: []tagSize{},
		}
		var largest []string
		for _, tag := range stats.Largest {
			result.Largest = append(result.Largest, tagSize{Tag: jsonName(tag.Name), Entries: tag.Live})
			largest = append(largest, fmt.Sprintf("%s (%d)", display.Name(tag.Name), tag.Live))
		}
		return a.printTable(result, func(t *table) {
			result.describe(t)
			t.rowsUnder("Largest tags", largest)
		})
	})
}

func (s statsResult) describe(t *table) {
	t.row("Server", s.Server)
	t.row("Namespace", s.Namespace)
	values := display.Bytes(s.ValueBytes) + " of values"
	if s.StoredBytes != s.ValueBytes {
		values += ", compressed to " + display.Bytes(s.StoredBytes)
	}
	t.row("Entries", fmt.Sprintf("%d (%s)", s.Entries, values))
	if s.Orphans > 0 {
		t.row("Orphans", fmt.Sprintf("%d ('tagctl prune' deletes them)", s.Orphans))
	}
	t.row("Tags", s.Tags)
	t.row("Memberships", fmt.Sprintf("%d (%d dead)", s.Members, s.DeadMembers))
	t.row("Shards", s.Shards)
	reads := "plain"
	if s.Verified {
		reads = "verified"
	}
	t.row("Reads", fmt.Sprintf("%s (eviction policy %s)", reads, s.Policy))
	if s.Lazy {
		t.row("Lazy store", "in use, and not counted here")
	}
}
