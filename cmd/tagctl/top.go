package main

import (
	"context"
	"math"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/top"
	"github.com/tagevict/tagevict/internal/redis/reportlog"
	"github.com/tagevict/tagevict/internal/store"
)

const tagsInJSON = 100

func topCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Show hit rates, loads and the most purged tags, live",
		Long: `Show what the namespace's caches are doing, summed over all processes: calls, the
share that memory and Redis answer, loads, and any trouble. Below them are the
tags purged most often, and any rollback of Redis. Services need no option for it.

With --once, --json or a pipe, it prints one view of the last 15 minutes.`,
		Example: `  tagctl -n shop top
  tagctl top --json | jq '.caches[] | {name, hits, misses}'`,
	}
	once := cmd.Flags().Bool("once", false, "print one view and exit")
	return a.opens(cmd, readOnly, func(ctx context.Context, _ []string) error {
		in, _ := a.stdin.(*os.File)
		out, isFile := a.stdout.w.(*os.File)
		live, pace := isFile && a.stdoutTTY && !*once && !a.json && a.getenv("TERM") != "dumb", top.Once
		if live {
			pace = top.Live
		}
		read := func(ctx context.Context) (*top.View, error) { return a.readTop(ctx, pace) }
		view, err := read(ctx)
		if err == nil && len(view.Caches)+len(view.Tags) == 0 {
			err = a.unlessMistyped(a.ns.Require(ctx))
		}
		switch {
		case err != nil:
			return err
		case live:
			return top.Screen{In: in, Out: out, Title: a.where(), Read: read}.Run(ctx, view)
		}
		return a.print(a.jsonTop(view), "%s", strings.Join(view.Lines(a.where(), top.Unbounded, top.Unbounded), "\n"))
	})
}

func (a *app) readTop(ctx context.Context, pace top.Pace) (*top.View, error) {
	now := time.Now()
	periods, err := reportlog.Log{Runner: a.ns.Runner, Namespace: a.namespace}.Periods(ctx, reportlog.Activity, now.Add(-top.Window))
	if err != nil {
		return nil, err
	}
	history, err := a.readHistory(ctx, now.Add(-top.Window))
	return top.NewView(now, pace, periods, history), err
}

// The JSON of top.
type (
	topJSON struct {
		place
		Caches    []topCacheJSON `json:"caches"`
		Tags      []topTagJSON   `json:"tags"`
		Rollbacks []recordJSON   `json:"rollbacks"`
	}
	topCacheJSON struct {
		Name       string         `json:"name"`
		Hits       int            `json:"hits"`
		MemoryHits int            `json:"memory_hits"`
		Misses     int            `json:"misses"`
		Loads      int            `json:"loads"`
		LoadTime   int            `json:"load_ms"`
		LoadErrors int            `json:"load_errors"`
		Refused    int            `json:"refused_fills"`
		RefusedBy  map[string]int `json:"refused_by_cause"`
		Unstored   int            `json:"unstored"`
		Stale      int            `json:"stale"`
	}
	topTagJSON struct {
		Tag     string   `json:"tag"`
		Purges  int      `json:"purges"`
		Deleted int      `json:"deleted"`
		Exact   bool     `json:"exact"`
		By      []string `json:"by"`
	}
)

func (a *app) jsonTop(view *top.View) topJSON {
	out := topJSON{a.place(), []topCacheJSON{}, []topTagJSON{}, []recordJSON{}}
	for _, cache := range view.Caches {
		c := cache.Counts
		refused, byCause := top.Refused(c)
		out.Caches = append(out.Caches, topCacheJSON{
			Name: jsonName(cache.Name), Hits: top.Hits(c), MemoryHits: c[store.MemoryHits], Misses: c[store.Misses],
			Loads: c[store.Loads], LoadTime: c[store.LoadMicros] / 1000, LoadErrors: c[store.LoadErrors],
			Refused: refused, RefusedBy: byCause, Unstored: c[store.Unstored], Stale: c[reportlog.Stale],
		})
	}
	for _, t := range view.Tags[:min(len(view.Tags), tagsInJSON)] {
		out.Tags = append(out.Tags, topTagJSON{jsonName(t.Name), t.Purges, int(math.Round(t.Removed)), !t.Estimated && !t.Uncounted, jsonNames(t.Senders())})
	}
	for _, r := range view.Rollbacks {
		out.Rollbacks = append(out.Rollbacks, jsonRecord(r))
	}
	return out
}
