package main

import (
	"context"
	"fmt"
	"strconv"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
)

const (
	maxEntriesVariable = "TAGCTL_MAX_ENTRIES"
	noLimit            = "none"
)

// entryLimit is the most entries that a purge may remove.
type entryLimit struct {
	entries int
	source  string // the flag or the variable; empty for no limit
}

func (p *purgeJob) parseLimit(flagGiven bool) error {
	source, text := "--max-entries", p.maxEntries
	if !flagGiven {
		if source, text = maxEntriesVariable, p.getenv(maxEntriesVariable); text == "" {
			return nil
		}
	}
	if text == noLimit {
		return nil
	}
	entries, err := strconv.Atoi(text)
	if err != nil || entries < 0 {
		return usagef("%s must be a whole number, 0 or more, or %q; got %s", source, noLimit, limits.Quote(text))
	}
	p.limit = entryLimit{entries, source}
	return nil
}

// clearlyWithinLimit spares most purges the count of their entries, which takes
// several round trips for each tag.
func (p *purgeJob) clearlyWithinLimit(ctx context.Context) bool {
	switch {
	case p.limit.source == "":
		return true
	case p.all || p.plainPrefix != "" || p.lazyInUse:
		return false
	}
	most, err := p.stores.Memberships(ctx, p.tags)
	return err == nil && (p.window > 0 || most <= int64(p.limit.entries))
}

// uncounted explains a purge that did not begin, because counting failed.
func (p *purgeJob) uncounted(err error) error {
	if p.limit.source == "" {
		return fmt.Errorf("%w; nothing was purged", err)
	}
	return fmt.Errorf("%w; nothing was purged, and --max-entries %s purges without counting", err, noLimit)
}

// checkLimit refuses a purge that would remove too many entries at once. counted
// is the number that it would hit outside the lazy store.
func (p *purgeJob) checkLimit(ctx context.Context, counted int) error {
	if p.limit.source == "" {
		return nil
	}
	if p.window > 0 {
		counted = 0 // they stay, and are refreshed as they are read
	}
	inLazy := 0
	if p.plainPrefix == "" && counted <= p.limit.entries {
		var err error
		if inLazy, err = p.countLazy(ctx); err != nil {
			return p.uncounted(err)
		}
	}
	if counted+inLazy <= p.limit.entries {
		return nil
	}
	advice := "--soft 30s would let readers refresh them gradually, and "
	if p.all || p.plainPrefix != "" || p.soft > 0 || inLazy > p.limit.entries {
		advice = "--soft cannot help here, and "
	}
	return fmt.Errorf("refusing to remove %s, because %s is %d; %s--max-entries %s lifts the limit",
		count(counted+inLazy, "entry", "entries"), p.limit.source, p.limit.entries, advice, noLimit)
}

func (p *purgeJob) countLazy(ctx context.Context) (int, error) {
	lazy := operator.Lazy{Engine: p.stores.Lazy}
	if used, err := lazy.Exists(ctx); !used {
		return 0, err
	}
	bar := p.spinner("counting")
	entries, whole, err := lazy.Count(ctx, p.tags, p.all)
	if bar.stop(); err == nil && !whole {
		p.warnf("the entries of the lazy store on rediskv cannot be counted, so %s does not cover them", p.limit.source)
	}
	return entries, err
}
