package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/text/display"
)

const statsLargest = 5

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
	return &cobra.Command{
		Use:   "stats",
		Short: "Count a namespace's entries, tags and memberships",
		Long: `Count a namespace's entries, tags and memberships. It scans the keyspace in
bounded steps and writes nothing.`,
		Example: `  tagctl stats -n shop
  tagctl stats --json | jq .dead_members`,
		Args: cobra.ExactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx := cmd.Context()
			store, err := a.openStore(ctx, engine.Config{ReadOnly: true})
			if err != nil {
				return err
			}
			bar := a.progress("counting", 0)
			stats, err := index.Survey(ctx, store, statsLargest, bar.set)
			if bar.stop(); err != nil {
				return err
			}
			if stats.Entries == 0 {
				a.explainEmpty(ctx, store)
			}
			status := store.Status()
			return a.printStats(stats.Largest, statsResult{
				place: a.place(), Entries: stats.Entries, ValueBytes: stats.ValueBytes, StoredBytes: stats.StoredBytes, Orphans: stats.Orphans,
				Tags: stats.Tags, Members: stats.Members, DeadMembers: stats.DeadMembers, Shards: stats.Shards,
				Policy: cmp.Or(status.Policy, "unknown"), Verified: status.Verified, Lazy: a.lazyInUse(ctx),
			})
		},
	}
}

func (a *app) printStats(largest []index.Tag, s statsResult) error {
	if a.json {
		s.Largest = make([]tagSize, len(largest))
		for i, tag := range largest {
			s.Largest[i] = tagSize{Tag: jsonName(tag.Name), Entries: tag.Live}
		}
		return a.printJSON(s)
	}
	t := a.table()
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
	label := "Largest tags"
	for _, tag := range largest {
		t.row(label, fmt.Sprintf("%s (%d)", display.Name(tag.Name), tag.Live))
		label = ""
	}
	return t.flush()
}
