package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/text/display"
)

func inspectCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "inspect [KEY]",
		Short: "Show an entry's age, size and tags, and their last purges",
		Long: `Show when an entry was written, its size and TTL, its tags, and the last purge
of each. It looks in the tag sets, and then in the lazy store. A key with no
entry is exit status 3.

For a page of httpcache it adds the status and the headers. --page finds a page
and its variants by their URL, whose host and port must be those of the Host
header that the service sees.`,
		Example: `  tagctl inspect product:42
  tagctl inspect --page https://shop.example/products/42`,
	}
	address := cmd.Flags().String("page", "", "in place of KEY, show the cached page of `URL`, and its variants")
	a.lazyFlag(cmd)
	return runs(cmd, func(ctx context.Context, args []string) (err error) {
		var page *url.URL
		if cmd.Flags().Changed("page") == (len(args) == 1) {
			return usagef("give either a KEY or --page URL")
		} else if len(args) == 0 {
			page, err = parsePageURL(*address)
		}
		if err == nil {
			err = a.open(ctx, readOnly)
		}
		if err != nil {
			return err
		}
		stores, err := a.ns.Stores(ctx, a.kinds(operator.Both))
		if err != nil {
			return err
		} else if page != nil {
			return a.inspectPage(ctx, stores, page)
		}
		entry, found, err := stores.Inspect(ctx, args[0])
		if err != nil {
			return err
		} else if !found {
			return cmp.Or(stores.Require(ctx), notFoundf("no key %s in %s", limits.Quote(args[0]), a.where()))
		}
		purges := a.lastPurges(ctx, stores, entry)
		return a.printTable(jsonEntry(entry, purges), func(t *table) { describeEntry(t, entry, purges) })
	})
}

// lastPurges only warns of a failure, since the entry can be shown without them.
func (a *app) lastPurges(ctx context.Context, stores operator.Stores, entries ...operator.Entry) map[string]purgehistory.Record {
	history, historyErr := a.readHistory(ctx, time.Time{})
	purges, err := stores.LastPurges(ctx, history, entries...)
	if err = errors.Join(historyErr, err); err != nil {
		a.warnf("cannot tell when the tags were last purged: %v", err)
	}
	return purges
}

// entryState names an entry's state, and explains it.
func entryState(info operator.Entry) (state, meaning string) {
	switch {
	case info.Orphan:
		return "orphaned", " (missing from a tag's set; 'tagctl prune' deletes it)"
	case info.SoftPurged:
		return "soft-purged", " (served while it is refreshed, until its TTL ends)"
	case info.Expired:
		return "expired", " (kept to be served stale)"
	case info.Absent:
		return "absent", ` (a cached "not found")`
	}
	return "fresh", ""
}

// The JSON of inspect.
type (
	entryJSON struct {
		Key        string          `json:"key"`
		State      string          `json:"state"`
		Size       int             `json:"size"`
		TTL        *int64          `json:"ttl_ms"`
		Tags       []string        `json:"tags"`
		StoredSize int             `json:"stored_size"`
		WrittenAt  *int64          `json:"written_at_ms"`
		Lazy       bool            `json:"lazy"`
		LastPurges []lastPurgeJSON `json:"last_purges"`
		BuiltFrom  []string        `json:"built_from,omitempty"`
		*pageJSON
	}
	lastPurgeJSON struct {
		Tag      string `json:"tag"`
		PurgedAt int64  `json:"purged_at_ms"`
		Kind     string `json:"kind"`
		Finished bool   `json:"finished"`
		By       string `json:"by"`
		Reason   string `json:"reason"`
	}
)

func jsonEntry(e operator.Entry, purges map[string]purgehistory.Record) entryJSON {
	out := entryJSON{
		Key: jsonName(e.Key), Size: e.Size, Tags: jsonNames(e.Tags), StoredSize: e.StoredSize,
		WrittenAt: unixMillis(e.Written), Lazy: e.Lazy, LastPurges: []lastPurgeJSON{}, BuiltFrom: jsonNames(e.BuiltFrom), pageJSON: jsonPage(e.Page),
	}
	if out.State, _ = entryState(e); e.TTL != tagevict.NoExpiry {
		out.TTL = new(e.TTL.Milliseconds())
	}
	for _, tag := range e.Tags {
		if r, ok := purges[tag]; ok {
			out.LastPurges = append(out.LastPurges, lastPurgeJSON{jsonName(tag), r.At.UnixMilli(), r.Kind.String(), !r.Incomplete, r.By, r.Reason})
		}
	}
	return out
}

func describeEntry(t *table, e operator.Entry, purges map[string]purgehistory.Record) {
	t.row("Key", display.Name(e.Key))
	if e.Lazy {
		t.row("Store", "lazy")
	}
	state, meaning := entryState(e)
	t.row("State", state+meaning)
	if e.Written.IsZero() {
		t.row("Written", "unknown")
	} else {
		t.row("Written", timeAndAge(e.Written))
	}
	size := display.Bytes(int64(e.Size))
	if e.StoredSize != e.Size {
		size += " (compressed to " + display.Bytes(int64(e.StoredSize)) + ")"
	}
	t.row("Size", size)
	switch {
	case e.TTL == tagevict.NoExpiry:
		t.row("TTL", "never expires")
	case e.TTL > 10*time.Second:
		t.row("TTL", e.TTL.Round(time.Second))
	default:
		t.row("TTL", e.TTL)
	}
	if e.Page != nil {
		describePage(t, e.Page)
	}
	tags := []string{"(none)"}
	for i, tag := range e.Tags {
		tags = append(tags[:i], display.Name(tag)+describeLastPurge(purges[tag]))
	}
	t.rowsUnder("Tags", tags)
	if len(e.BuiltFrom) > 0 {
		t.row("Built from", listNames(e.BuiltFrom, len(e.BuiltFrom)))
	}
}

func describeLastPurge(r purgehistory.Record) string {
	if r.At.IsZero() {
		return ", no purge on record"
	}
	text := fmt.Sprintf(", last %s %s", r.Kind, timeAndAge(r.At))
	if r.By != "" {
		text += " " + authorOf(r)
	}
	if r.Incomplete {
		text += ", unfinished"
	}
	return text
}
