package tier

import (
	"hash/maphash"
	"slices"
	"sync/atomic"
)

// recentNotices remembers, in fixed space, when each name was last in a notice. All but
// count is guarded by the tier's lock.
type recentNotices struct {
	count      atomic.Uint64 // notices so far
	keys, tags lastNotices
}

// lastNotices has the number of each name's latest notice. Names that share a slot are
// taken for each other, which at worst keeps one result out of the tier.
type lastNotices [2048]uint64

var seed = maphash.MakeSeed()

func (l *lastNotices) of(name string) *uint64 { return &l[maphash.String(seed, name)%uint64(len(l))] }

func (r *recentNotices) note(names *lastNotices, name string) { *names.of(name) = r.count.Add(1) }

// touched reports whether a notice since the mark may have named the key or one of the tags.
func (r *recentNotices) touched(mark Mark, key string, tags []string) bool {
	return mark.notices < r.count.Load() && (*r.keys.of(key) > mark.notices ||
		slices.ContainsFunc(tags, func(name string) bool { return *r.tags.of(name) > mark.notices }))
}
