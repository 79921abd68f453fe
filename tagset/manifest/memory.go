package manifest

import (
	"hash/maphash"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/tagevict/tagevict"
)

// memory keeps the facts about paths. A nil one holds nothing.
//
// A notice removes nothing. It stamps the names in it with the next value of a
// counter, and a copy is good only while its path and tags have no stamp later
// than the start of the read that produced it. That also covers a notice that
// arrives during that read. Names share a fixed number of stamps, and a
// collision costs one more read.
type memory struct {
	copies *otter.Cache[string, remembered]
	stop   func()
	seed   maphash.Seed
	trust  atomic.Pointer[time.Time]

	mu      sync.Mutex // makes stamps only grow
	counter atomic.Uint64
	all     atomic.Uint64
	anyTag  atomic.Uint64
	stamps  [1 << 14]atomic.Uint64
}

type remembered struct {
	*facts
	began uint64
}

func newMemory(bytes int64, notifier tagevict.Notifier) (*memory, error) {
	copies, err := otter.New(&otter.Options[string, remembered]{MaximumWeight: uint64(bytes), Weigher: weigh})
	if err != nil {
		return nil, err
	}
	m := &memory{copies: copies, seed: maphash.MakeSeed()}
	m.trust.Store(&time.Time{})
	m.stop, err = notifier.Watch(tagevict.WatchRequest{Notify: m.notify, Trust: func(until time.Time) { m.trust.Store(&until) }})
	return m, err
}

func weigh(key string, r remembered) uint32 {
	const perCopy, perTag = 224, 48 // structures, and the numbers in the record that tags point into
	size := perCopy + len(key)
	for _, tag := range r.tags {
		size += perTag + len(tag)
	}
	return uint32(min(size, math.MaxInt32))
}

func (m *memory) stamp(name string) *atomic.Uint64 {
	return &m.stamps[maphash.String(m.seed, name)%uint64(len(m.stamps))]
}

func (m *memory) notify(n tagevict.Notice) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.counter.Add(1)
	if n.All {
		m.all.Store(now)
	}
	for _, key := range n.Keys {
		m.stamp(key).Store(now)
	}
	for _, tag := range n.Tags {
		m.stamp(tag).Store(now)
		m.anyTag.Store(now)
	}
}

// now is taken before a read of Redis, and given to put.
func (m *memory) now() uint64 {
	if m == nil {
		return 0
	}
	return m.counter.Load()
}

func (m *memory) put(key string, f *facts, began uint64) {
	// Unknown paths are not kept: they are about to be recorded, or are a
	// crawler's inventions.
	if m != nil && f.known {
		m.copies.Set(key, remembered{f, began})
	}
}

func (m *memory) get(key string) *facts {
	if m == nil || time.Until(*m.trust.Load()) <= 0 {
		return nil
	}
	r, ok := m.copies.GetIfPresent(key)
	if !ok || m.all.Load() > r.began || m.stamp(key).Load() > r.began || r.partial && m.anyTag.Load() > r.began {
		return nil
	}
	for _, tag := range r.tags {
		if m.stamp(tag).Load() > r.began {
			return nil
		}
	}
	return r.facts
}

func (m *memory) close() {
	if m != nil {
		m.stop()
		m.copies.InvalidateAll()
		m.copies.StopAllGoroutines()
	}
}
