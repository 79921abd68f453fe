package index

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"maps"
	"slices"

	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
)

// Tag is a tag and its size.
type Tag struct {
	Name    string
	Live    int   // entries that carry it
	Members int   // members of its sets, dead ones too
	Bytes   int64 // the stored size of its entries' values; only TagSizes sets it
}

// ByEntries orders tags by their live entries, largest first, and then by name.
func ByEntries(a, b Tag) int { return cmp.Or(cmp.Compare(b.Live, a.Live), ByName(a, b)) }

// ByBytes orders tags by their bytes, largest first, and then by name.
func ByBytes(a, b Tag) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), ByName(a, b)) }

// ByName orders tags by name.
func ByName(a, b Tag) int { return cmp.Compare(a.Name, b.Name) }

// Tags lists, in no order, the users' tags that match accepts and that have a live entry.
// Without exact, Live is only a lower bound, which saves reading large sets.
// With an error it returns those found until then.
func (x Index) Tags(ctx context.Context, match func(tag string) bool, exact bool) (tags []Tag, err error) {
	err = x.eachTag(ctx, func(tag string) bool { return !store.IsKeyTag(tag) && match(tag) }, exact, func(tag Tag) {
		if tag.Live > 0 {
			tags = append(tags, tag)
		}
	})
	return tags, err
}

// eachTag visits each tag that match accepts once, for which it keeps a hash of each.
func (x Index) eachTag(ctx context.Context, match func(tag string) bool, exact bool, visit func(Tag)) error {
	seen, seeds := map[[2]uint64]bool{}, [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}
	skip := func(stored string) bool {
		hash := [2]uint64{maphash.String(seeds[0], stored), maphash.String(seeds[1], stored)}
		if seen[hash] || !match(entry.UserTag(stored)) {
			return true
		}
		seen[hash] = true
		return false
	}
	count := func(_ int, tags []string) error { return x.countTags(ctx, slices.DeleteFunc(tags, skip), exact, visit) }
	if x.Verified {
		// A purge by pattern must find every tag without the registry. Verified reads
		// take a member of a detached set for a miss.
		return x.Scan(ctx, keyname.Sets, count)
	}
	return x.scanRegistries(ctx, count)
}

// countTags counts stored tags on all shards.
func (x Index) countTags(ctx context.Context, tags []string, exact bool, visit func(Tag)) error {
	if len(tags) == 0 {
		return nil
	}
	counts, err := x.census(ctx, x.Shards, tags, membersPerStep/min(len(x.Shards), 4), false)
	for i := 0; i < len(tags) && err == nil; i++ {
		tag := Tag{Name: entry.UserTag(tags[i])}
		for j, shard := range x.Shards {
			count := counts[j][i]
			tag.Members, tag.Live = tag.Members+count.members, tag.Live+max(count.live, 0)
			if count.live >= 0 || !exact && tag.Live > 0 {
				continue
			}
			_, err := x.members(ctx, shard, tags[i], false, func(string) error {
				if tag.Live++; !exact {
					return errStop
				}
				return nil
			})
			if err != nil && !errors.Is(err, errStop) {
				return err
			}
		}
		visit(tag)
	}
	return err
}

// TagSizes is Tags with each tag's Bytes, for which it reads the header of every entry.
func (x Index) TagSizes(ctx context.Context, match func(tag string) bool) ([]Tag, error) {
	tags := map[string]Tag{}
	err := x.Entries(ctx, func(info Info) {
		for _, name := range store.UserTags(info.Tags) {
			if tag, known := tags[name]; known || match(name) {
				tags[name] = Tag{Name: name, Live: tag.Live + 1, Bytes: tag.Bytes + int64(info.StoredSize)}
			}
		}
	})
	return slices.Collect(maps.Values(tags)), err
}
