package operator

import (
	"context"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/cache/page"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
)

// Entry describes an entry of either store.
type Entry struct {
	index.Info
	Lazy bool
	Page *page.Page // nil unless package httpcache stored it
}

// read looks a key up, with its tags and TTL, in the first store of the kinds that has it.
func (s Stores) read(ctx context.Context, kinds Kinds, key string) (tagevict.Hit, error) {
	var stores []tagevict.Store
	if kinds&TagSets != 0 && s.tagSets != nil {
		stores = append(stores, s.tagSets)
	}
	if kinds&Lazy != 0 && s.lazy != nil {
		stores = append(stores, s.lazy)
	}
	if kinds&Lazy != 0 && s.onRediskv != nil {
		stores = append(stores, s.onRediskv)
	}
	for _, store := range stores {
		result, err := store.Read(ctx, tagevict.ReadRequest{Keys: []string{key}, WithTags: true, WithTTL: true})
		if err != nil {
			return tagevict.Hit{}, err
		} else if result.Hits[0].Found {
			return result.Hits[0], nil
		}
	}
	return tagevict.Hit{}, nil
}

// Get returns the value of a fresh entry.
func (s Stores) Get(ctx context.Context, key string) (value []byte, ok bool, err error) {
	hit, err := s.read(ctx, Both, key)
	return hit.Value, hit.Found && !hit.Expired && !hit.Absent, err
}

// Inspect describes a key's entry in the tag sets, or else in a lazy store. It reads
// the value only of a page, or in a lazy store, where nothing else shows a purge.
func (s Stores) Inspect(ctx context.Context, key string) (e Entry, found bool, err error) {
	if s.tagSets != nil {
		if e.Info, found, err = index.Inspect(ctx, s.tagSets, key); err != nil || found && !pageKey.MatchString(key) {
			return e, found, err
		}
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
	if hit.Found && s.lazy != nil {
		if stored, ok, _ := index.Inspect(ctx, s.lazy, key); ok && stored.Size == e.Size {
			e.StoredSize = stored.StoredSize
		}
	}
	return e, hit.Found, err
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
		store := s.tagSets
		if e.Lazy {
			store = s.lazy
		}
		if store == nil { // the entry is on rediskv
			continue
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
