package index

import (
	"context"
	"iter"

	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/store"
)

// TagSizes lists the tags that have an entry, with Live and Bytes, in no order.
// match, unless it is nil, picks them by name. It reads the header of every
// entry before it lists the first tag, and calls progress for each. Its memory
// grows with the tags that it lists.
func TagSizes(ctx context.Context, e *engine.Engine, match func(tag string) bool, progress func()) iter.Seq2[Tag, error] {
	return listing("tags", func(emit func(Tag) error) error {
		tags := map[string]Tag{}
		err := Entries(ctx, e, func(info Info) {
			progress()
			for _, name := range store.UserTags(info.Tags) {
				if tag, known := tags[name]; known || match == nil || match(name) {
					tags[name] = Tag{Name: name, Live: tag.Live + 1, Bytes: tag.Bytes + int64(info.StoredSize)}
				}
			}
		})
		if err != nil {
			return err
		}
		for _, tag := range tags {
			if err := emit(tag); err != nil {
				return err
			}
		}
		return nil
	})
}
