package tier

import (
	"strings"
	"sync"
	"sync/atomic"
)

// tag is shared by the copies that got it since its last purge. A purge sets
// one flag, which their readers check, and never visits them.
type tag struct {
	purged  atomic.Bool
	name    string
	holders int // guarded by the table's lock
}

// tagTable has the tags that some copy holds, and no others.
type tagTable struct {
	mu   sync.Mutex // otter takes it under its own locks, so never call otter under it
	live map[string]*tag
}

func (t *tagTable) hold(names []string) []*tag {
	tags := make([]*tag, len(names))
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, name := range names {
		held := t.live[name]
		if held == nil {
			held = &tag{name: strings.Clone(name)}
			t.live[held.name] = held
		}
		held.holders++
		tags[i] = held
	}
	return tags
}

func (t *tagTable) release(tags []*tag) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, held := range tags {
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
	held.purged.Store(true)
	delete(t.live, name)
	return held.holders
}
