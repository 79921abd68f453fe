package operator

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/cache/page"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/store"
)

// Entry describes an entry of either store.
type Entry struct {
	index.Info
	Lazy bool
	Page *page.Page // nil unless package httpcache stored it

	// BuiltFrom has the keys of the entries that it was built from, whose key tags are
	// left out of Tags. A long key is there as its SHA-1.
	BuiltFrom []string
}

// read looks a key up, with its tags and TTL, in the first store of the kinds that has it.
func (s Stores) read(ctx context.Context, kinds Kinds, key string) (store.Found, error) {
	for _, backend := range slices.Backward(s.backends(kinds)) {
		found, err := backend.Lookup(ctx, store.Query{Keys: []string{key}, Details: true})
		if err != nil {
			return store.Found{}, err
		} else if found[0].Hit || found[0].Err != nil {
			return found[0], found[0].Err
		}
	}
	return store.Found{}, nil
}

// Get returns the value of a fresh entry.
func (s Stores) Get(ctx context.Context, key string) (value []byte, ok bool, err error) {
	hit, err := s.read(ctx, Both, key)
	return hit.Value, hit.Fresh() && !hit.Absent, err
}

// Inspect describes a key's entry in the tag sets, or else in a lazy store. It reads
// the value only of a page, or in a lazy store, where nothing else shows a purge.
func (s Stores) Inspect(ctx context.Context, key string) (e Entry, found bool, err error) {
	e, found, err = s.describe(ctx, key)
	for _, tag := range e.Tags {
		if source, ok := strings.CutPrefix(tag, store.KeyTag("")); ok {
			e.BuiltFrom = append(e.BuiltFrom, source)
		}
	}
	e.Tags = store.UserTags(e.Tags)
	return e, found, err
}

func (s Stores) describe(ctx context.Context, key string) (e Entry, found bool, err error) {
	if e.Info, found, err = header(ctx, s.tagSets, key); err != nil || found && !pageKey.MatchString(key) {
		return e, found, err
	}
	if found {
		hit, err := s.read(ctx, TagSets, key)
		e.Page = DecodePage(key, hit.Value)
		return e, true, err
	}
	hit, err := s.read(ctx, Lazy, key)
	e = Entry{Lazy: true, Page: DecodePage(key, hit.Value), Info: index.Info{
		Key: key, Tags: limits.Distinct(hit.Tags), Written: hit.Written, TTL: hit.TTL,
		Size: len(hit.Value), StoredSize: len(hit.Value), Expired: hit.Expired, SoftPurged: hit.SoftPurged, Absent: hit.Absent,
	}}
	if stored, ok, _ := header(ctx, s.lazy, key); ok && stored.Size == e.Size {
		e.StoredSize = stored.StoredSize
	}
	return e, hit.Hit, err
}

// header describes a key's entry in a store, if that exists.
func header(ctx context.Context, e *engine.Engine, key string) (index.Info, bool, error) {
	if e == nil {
		return index.Info{}, false, nil
	}
	return e.Index().Inspect(ctx, e.Status().Layout.ShardOf(key), key)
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
		owner := s.tagSets
		if e.Lazy {
			owner = s.lazy
		}
		if owner == nil { // the entry is on rediskv
			continue
		}
		times, err := owner.LastPurges(ctx, e.Key, e.Tags)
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
