package index

import (
	"context"

	"github.com/tagevict/tagevict/internal/redis/keyname"
)

// Pruned says what has been removed.
type Pruned struct {
	Orphans int // entries that were missing from one of their sets
	Members int // dead memberships
	Tags    int // tag sets that had no live member, counted on each shard
}

// Prune deletes orphans, and then drops dead memberships and empty tags, also of sets
// that the registry has lost. progress gets the number of things removed so far.
func (x Index) Prune(ctx context.Context, progress func(removed int)) (pruned Pruned, err error) {
	err = x.Scan(ctx, keyname.Entries, func(shard int, keys []string) error {
		return x.describe(ctx, shard, keys, true, func(info Info) {
			if info.Orphan {
				pruned.Orphans++
				progress(pruned.Orphans)
			}
		})
	})
	if err != nil {
		return pruned, err
	}
	err = x.Scan(ctx, keyname.Sets, func(shard int, tags []string) error {
		_, err := x.census(ctx, []int{shard}, tags, 0, true) // which registers them
		return err
	})
	if err != nil {
		return pruned, err
	}
	err = x.scanRegistries(ctx, func(shard int, tags []string) error {
		defer func() { progress(pruned.Orphans + pruned.Members) }()
		return x.tidy(ctx, shard, tags, &pruned)
	})
	return pruned, err
}

// Tidy drops the dead memberships of the registered tags, and the tags that have no other.
func (x Index) Tidy(ctx context.Context) error {
	return x.scanRegistries(ctx, func(shard int, tags []string) error { return x.tidy(ctx, shard, tags, new(Pruned)) })
}

// tidy is Tidy for some stored tags of one shard. It adds to total.
func (x Index) tidy(ctx context.Context, shard int, tags []string, total *Pruned) error {
	counts, err := x.census(ctx, []int{shard}, tags, membersPerStep, true)
	if err != nil {
		return err
	}
	for i, count := range counts[0] {
		if count.live >= 0 {
			total.Members += count.members - count.live
		} else {
			dead, err := x.members(ctx, shard, tags[i], true, func(string) error { return nil })
			if total.Members += dead; err != nil {
				return err
			}
			again, err := x.census(ctx, []int{shard}, tags[i:i+1], 0, true) // which unregisters an empty set
			if err != nil {
				return err
			}
			count = again[0][0]
		}
		if count.live == 0 {
			total.Tags++
		}
	}
	return nil
}
