package engine

import "context"

// Tidied says what Tidy removed.
type Tidied struct {
	Members int // dead memberships
	Tags    int // tag sets that had no live member, counted on each shard
}

// Tidy drops every dead membership and empty tag of the shards, in bounded steps. It
// reports its progress if progress is not nil.
func (e *Engine) Tidy(ctx context.Context, shards []int, progress func(Tidied)) (total Tidied, err error) {
	for _, shard := range shards {
		err := e.ScanRegistry(ctx, shard, func(tags []string) error {
			err := e.TidyTags(ctx, shard, tags, &total)
			if progress != nil {
				progress(total)
			}
			return err
		})
		if err != nil {
			return total, err
		}
	}
	return total, nil
}

// TidyTags is Tidy for at most a hundred stored tags of one shard. It adds to
// total, and registers a set that the registry has lost.
func (e *Engine) TidyTags(ctx context.Context, shard int, tags []string, total *Tidied) error {
	counts, err := e.census(ctx, []int{shard}, tags, true, true)
	if err != nil {
		return err
	}
	for i, count := range counts[0] {
		if count.Live < 0 {
			dead, err := e.members(ctx, shard, tags[i], true, func([]string) error { return nil })
			if total.Members += dead; err != nil {
				return err
			}
			again, err := e.census(ctx, []int{shard}, tags[i:i+1], false, true)
			if err != nil {
				return err
			}
			count = again[0][0]
		} else {
			total.Members += count.Members - count.Live
		}
		if count.Live == 0 {
			total.Tags++
		}
	}
	return nil
}
