package main

import (
	"context"
	"fmt"
	"hash/maphash"
	"io"
	"math"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/text/display"
)

const (
	maxEntriesVariable = "TAGCTL_MAX_ENTRIES"
	unlimited          = math.MaxInt
)

func parseMaxEntries(text string) (int, error) {
	if text == "none" {
		return unlimited, nil
	}
	return wholeNumber(0)(text)
}

// preview is the whole of a dry run.
func (p *purgeJob) preview(ctx context.Context) error {
	each, entries, err := p.count(ctx)
	if err != nil {
		return err
	}
	if err := p.checkLimit(ctx, entries); err != nil {
		p.warnf("without --dry-run: %v", err)
	}
	if !p.json {
		p.listTags(p.stdout, each, math.MaxInt)
	}
	return p.print(p.result(0, &entries), "Would purge %s: %s.", p.subject(), p.effect(entries, "to remove", "to mark"))
}

// approve checks the purge against --max-entries, and asks about a sweeping one.
func (p *purgeJob) approve(ctx context.Context) error {
	const tagsShown = 20
	asks := !p.yes && (p.All || p.match != nil && len(p.Tags) > 0)
	if !asks && p.clearlyWithinLimit(ctx) {
		return nil
	}
	each, entries, err := p.count(ctx)
	if err != nil {
		return uncounted(err)
	}
	if err := p.checkLimit(ctx, entries); err != nil || !asks {
		return err
	}
	p.listTags(p.stderr, each, tagsShown)
	return p.confirm(ctx, false, fmt.Sprintf("purge %s (%s)", p.subject(), p.effect(entries, "to remove", "to mark")))
}

// clearlyWithinLimit spares most purges the count of their entries, which takes
// several round trips for each tag.
func (p *purgeJob) clearlyWithinLimit(ctx context.Context) bool {
	if p.maxEntries == unlimited {
		return true
	} else if p.All || p.sets != nil || p.stores.Has(operator.Lazy) {
		return false
	}
	most, err := p.stores.Index().Memberships(ctx, p.Tags)
	return err == nil && (p.Soft > 0 || most <= p.maxEntries)
}

// count returns the number of live keys under each tag, and of distinct keys under
// all, outside the lazy store. It keeps a 64-bit hash of each key.
func (p *purgeJob) count(ctx context.Context) (each []int, entries int, err error) {
	bar := p.progress("counting", 0)
	if p.All {
		entries, err = p.stores.CountAll(ctx, bar.set)
		return nil, entries, err
	}
	keys := p.stores.Index().Keys
	if p.sets != nil {
		keys = p.sets.Keys
	}
	each = make([]int, len(p.Tags))
	seed, seen := maphash.MakeSeed(), map[uint64]struct{}{}
	for i, tag := range p.Tags {
		for key, err := range keys(ctx, tag) {
			if err != nil {
				return nil, 0, err
			}
			each[i]++
			seen[maphash.String(seed, key)] = struct{}{}
			bar.add(1)
		}
	}
	return each, len(seen), nil
}

// listTags shows the first tags with their counts. out keeps any error.
func (p *purgeJob) listTags(out io.Writer, entries []int, most int) {
	t := newTable(out)
	for i, n := range entries[:min(len(entries), most)] {
		if i == 0 {
			t.row("TAG", "ENTRIES")
		}
		if p.lazy {
			t.row(display.Name(p.Tags[i]), "uncounted")
		} else {
			t.row(display.Name(p.Tags[i]), n)
		}
	}
	if _ = t.Flush(); len(entries) > most {
		fmt.Fprintf(out, "and %d more; --dry-run lists them all\n", len(entries)-most)
	}
}

// checkLimit refuses a purge that would remove too many entries at once. counted
// is the number that it would hit outside the lazy store.
func (p *purgeJob) checkLimit(ctx context.Context, counted int) error {
	if p.maxEntries == unlimited {
		return nil
	}
	if p.Soft > 0 {
		counted = 0 // they stay, and are refreshed as they are read
	}
	p.progress("counting", 0)
	inLazy, whole, err := p.stores.CountLazy(ctx, p.Tags, p.All)
	if err != nil {
		return uncounted(err)
	} else if !whole {
		p.warnf("the entries of the lazy store on rediskv cannot be counted, so the limit does not cover them")
	}
	if counted += inLazy; counted > p.maxEntries {
		return fmt.Errorf("refusing to remove %s, because --max-entries or %s is %d; --max-entries none lifts the limit",
			count(counted, "entry", "entries"), maxEntriesVariable, p.maxEntries)
	}
	return nil
}

// uncounted explains a purge that did not begin, because counting failed.
func uncounted(err error) error {
	return fmt.Errorf("%w; nothing was purged, and --yes --max-entries none purges without counting", err)
}
