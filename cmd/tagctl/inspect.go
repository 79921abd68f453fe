package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/text/display"
)

func inspectCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "inspect KEY",
		Short: "Show a key's tags, TTL and size",
		Long: `Show a key's tags, TTL and size, without reading its value. A key with no
entry is exit status 3.`,
		Example:           `  tagctl inspect /products/42`,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, key := cmd.Context(), args[0]
			if err := limits.Keys(key); err != nil {
				return err
			}
			store, err := a.openStore(ctx, engine.Config{ReadOnly: true})
			if err != nil {
				return err
			}
			info, found, err := index.Inspect(ctx, store, key)
			if err != nil {
				return err
			} else if !found {
				return a.missing(ctx, store, key)
			}
			return a.printEntry(key, info)
		},
	}
}

func (a *app) printEntry(key string, info index.Info) error {
	state, meaning := "fresh", ""
	switch {
	case info.Orphan:
		state, meaning = "orphaned", " (missing from a tag's set; 'tagctl prune' deletes it)"
	case info.Expired:
		state, meaning = "expired", " (kept to be served stale)"
	case info.Absent:
		state, meaning = "absent", ` (a cached "not found")`
	}
	ttl, millis := "never expires", (*int64)(nil)
	if info.TTL != tagevict.NoExpiry {
		ttl, millis = info.TTL.String(), new(info.TTL.Milliseconds())
		if info.TTL > 10*time.Second {
			ttl = info.TTL.Round(time.Second).String()
		}
	}
	if a.json {
		return a.printJSON(struct {
			Key   string   `json:"key"`
			State string   `json:"state"`
			Size  int      `json:"size"`
			TTL   *int64   `json:"ttl_ms"`
			Tags  []string `json:"tags"`
		}{jsonName(key), state, info.Size, millis, jsonNames(info.Tags)})
	}
	t := a.table()
	t.row("Key", display.Name(key))
	t.row("State", state+meaning)
	t.row("Size", display.Bytes(int64(info.Size)))
	t.row("TTL", ttl)
	label := "Tags"
	for _, tag := range info.Tags {
		t.row(label, display.Name(tag))
		label = ""
	}
	if len(info.Tags) == 0 {
		t.row(label, "(none)")
	}
	return t.flush()
}
