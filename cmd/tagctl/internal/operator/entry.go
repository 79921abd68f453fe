package operator

import (
	"context"
	"time"

	"github.com/tagevict/tagevict/internal/cache/page"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
)

// Entry describes an entry of either store.
type Entry struct {
	index.Info
	Lazy bool
	Page *page.Page // nil unless package httpcache stored it
}

// Inspect describes a key's entry in the tag sets, or else in the lazy store.
func (s Stores) Inspect(ctx context.Context, key string) (e Entry, found bool, err error) {
	if s.TagSets != nil {
		e.Info, found, err = index.Inspect(ctx, s.TagSets, key)
	}
	if e.Lazy = !found && err == nil; e.Lazy {
		e.Info, found, err = Lazy{s.Lazy}.Inspect(ctx, key)
	}
	if found && err == nil {
		err = s.readPage(ctx, &e)
	}
	return e, found, err
}

// LastPurges returns the last purge or clear that covered each of the entries'
// tags, where one is known. history is newest first. The fence's purge log adds
// recent purges that it lacks, with nothing but their times.
func (s Stores) LastPurges(ctx context.Context, history []purgehistory.Record, entries ...Entry) (map[string]purgehistory.Record, error) {
	wanted, last := map[string]bool{}, map[string]purgehistory.Record{}
	for _, e := range entries {
		for _, tag := range e.Tags {
			wanted[tag] = true
		}
	}
	for _, r := range history {
		switch r.Kind {
		case purgehistory.Purge, purgehistory.SoftPurge:
			for _, tag := range r.Names {
				if wanted[tag] {
					last[tag] = r
					delete(wanted, tag)
				}
			}
		case purgehistory.Clear:
			for tag := range wanted {
				last[tag] = r
			}
			clear(wanted)
		}
	}
	for _, e := range entries {
		store := s.TagSets
		if e.Lazy {
			store = s.Lazy
		}
		times, err := store.LastPurges(ctx, e.Key, e.Tags)
		if err != nil {
			return last, err
		}
		for i, at := range times {
			// The log is on the server's clock, and the history on its writers'.
			if tag := e.Tags[i]; at.Sub(last[tag].At) > time.Second {
				last[tag] = purgehistory.Record{At: at, Change: purgehistory.Change{Kind: purgehistory.Purge}}
			}
		}
	}
	return last, nil
}
