package watch

import (
	"maps"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/redis/purgehistory"
)

const (
	// recordWait is how long a notice waits for the history's record of its purge.
	// It is also how long the same tag is taken for another shard's notice.
	recordWait = time.Second

	// everything stands for the tags of a clear. No user's tag is empty.
	everything = ""
)

// noticeFilter shows each purge once. The stores announce a purge to the memory
// tiers, from every shard, and then add it to the history, which says more. So a
// notice is shown only if no record follows: its sender keeps no history, or the
// purge is a long one.
type noticeFilter struct {
	held  []Item               // oldest first
	shown map[string]time.Time // when each tag was last shown
	bulk  time.Time            // when a record was last shown that left tags out
}

// add holds a notice back. It reports false if too many are waiting.
func (f *noticeFilter) add(notice Item) bool {
	if len(f.held) >= backlog {
		return false
	}
	f.held = append(f.held, notice)
	return true
}

// recorded notes that a record was shown.
func (f *noticeFilter) recorded(at time.Time, r *purgehistory.Record) {
	switch r.Kind {
	case purgehistory.Clear:
		f.shown[everything] = at
	case purgehistory.Purge, purgehistory.SoftPurge:
		for _, tag := range r.Names {
			f.shown[tag] = at
		}
		if r.Omitted > 0 {
			f.bulk = at
		}
	}
}

// due returns the notices that have waited long enough, without the tags that
// have been shown meanwhile.
func (f *noticeFilter) due(now time.Time) (notices []Item) {
	for ; len(f.held) > 0 && now.Sub(f.held[0].Time) >= recordWait; f.held = f.held[1:] {
		notice := f.held[0]
		repeat := func(tag string) bool {
			if notice.Time.Sub(f.shown[tag]) < recordWait {
				return true
			}
			f.shown[tag] = notice.Time
			return false
		}
		if notice.Kind == Clear && !repeat(everything) {
			notices = append(notices, notice)
		} else if notice.Tags = slices.DeleteFunc(notice.Tags, repeat); len(notice.Tags) > 0 && notice.Time.Sub(f.bulk) >= recordWait {
			notices = append(notices, notice)
		}
	}
	maps.DeleteFunc(f.shown, func(_ string, at time.Time) bool { return now.Sub(at) > 2*recordWait })
	return notices
}
