package tier

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

// tag is shared by the copies that got it since its last purge. A purge sets
// one flag, which their readers check, and never visits them.
//
// The exception is the first holder, which has a flag of its own. Most tags have no other,
// and to look at one would cost a hit a miss of the processor's cache.
type tag struct {
	purged atomic.Bool
	name   string

	// These are guarded by the table's lock.
	holders int
	first   *item // nil once that has left
}

// tagTable has the tags that some copy holds, and no others.
type tagTable struct {
	mu   sync.Mutex // otter takes it under its own locks, so never call otter under it
	live map[string]*tag
}

func (t *tagTable) hold(i *item, names []string) {
	i.tags = slices.Grow(i.few[:0], len(names))[:len(names)]
	t.mu.Lock()
	defer t.mu.Unlock()
	for n, name := range names {
		held := t.live[name]
		if held == nil {
			held = &tag{name: strings.Clone(name), first: i}
			t.live[held.name], i.tags[n] = held, held
		} else {
			i.tags[n] = i.tags[i.joined]
			i.tags[i.joined] = held
			i.joined++
		}
		held.holders++
	}
}

func (t *tagTable) release(i *item) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, held := range i.tags {
		if held.first == i {
			held.first = nil
		}
		if held.holders--; held.holders == 0 && !held.purged.Load() {
			delete(t.live, held.name)
		}
	}
}

// purge returns the number of copies that had the tag.
func (t *tagTable) purge(name string) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	held := t.live[name]
	if held == nil {
		return 0
	}
	if held.purged.Store(true); held.first != nil {
		held.first.purged.Store(true)
	}
	delete(t.live, name)
	return held.holders
}
