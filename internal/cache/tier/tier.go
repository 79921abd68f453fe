// Package tier keeps copies of a store's entries in memory, and drops
// them as the store's notices demand.
package tier

import (
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/tagevict/tagevict/internal/tasks"
)

// What an entry and each of its tags take besides their text. A tag is charged
// to every entry that has it, so the bookkeeping is within the bound too.
const (
	entryOverhead = 272
	tagOverhead   = 112
)

// Copy is what the tier holds under a key. Its value is untyped because otter takes
// over a second to compile for each type.
type Copy struct {
	Value   any
	Encoded []byte // in place of Value, if each reader is to decode its own
	Absent  bool   // the source has no such item
}

type item struct {
	Copy
	expires time.Duration // on the tier's clock
	purged  atomic.Bool   // by a tag that it is the first holder of
	weight  uint32
	joined  int // how many of the tags, which come first, others held before it
	tags    []*tag
	few     [4]*tag // the memory of tags if they fit, which spares a hit a miss of the processor's cache
}

func (i *item) alive(now time.Duration) bool {
	return now < i.expires && !i.purged.Load() &&
		!slices.ContainsFunc(i.tags[:i.joined], func(t *tag) bool { return t.purged.Load() })
}

// generation is the tier's content since it was last dropped. Replacing it
// drops any number of entries at once.
type generation struct {
	items *otter.Cache[string, *item]
	tags  tagTable
	born  uint64 // the number of the notice that started it
}

// Tier is safe for concurrent use.
type Tier struct {
	limit   uint64
	epoch   time.Time // the zero of the tier's clock
	trusted atomic.Int64
	used    atomic.Bool
	current atomic.Pointer[generation]

	// mu orders Put against notices: a notice either is among the recent ones when
	// Put looks, or finds the copy in place.
	mu     sync.Mutex
	recent recentNotices
	purged int // copies that purges have ended since the last clean-up

	cleanNow chan struct{}
	cleaner  *tasks.Group
}

// New returns a tier of at most limit bytes. It serves nothing until Trust or
// TrustForever is called.
func New(limit int64) *Tier {
	t := &Tier{
		limit:    uint64(limit),
		epoch:    time.Now(),
		cleanNow: make(chan struct{}, 1),
		cleaner:  tasks.New(),
	}
	t.DropAll()
	t.cleaner.Go(t.keepCleaning)
	return t
}

// Close empties the tier and waits for its goroutine.
func (t *Tier) Close() {
	t.Trust(time.Time{})
	t.cleaner.Close()
	t.DropAll()
}

// Trust moves the time until which copies are served.
func (t *Tier) Trust(until time.Time) { t.trusted.Store(int64(until.Sub(t.epoch))) }

// TrustForever is for a tier that hears of every change at once.
func (t *Tier) TrustForever() { t.trusted.Store(math.MaxInt64) }

// Used reports whether Get was called since the last call of Used.
func (t *Tier) Used() bool { return t.used.Swap(false) }

// Get returns the copy of key, which must not be changed, or nil.
func (t *Tier) Get(key string) *Copy { return t.GetAt(key, t.Now()) }

// Now reads the tier's clock.
func (t *Tier) Now() time.Duration { return time.Since(t.epoch) }

// GetAt is Get for a caller that has just read the clock.
func (t *Tier) GetAt(key string, now time.Duration) *Copy {
	if !t.used.Load() { // a write at every hit would make readers contend
		t.used.Store(true)
	}
	// Trust is read first. Read last, it could be new trust that was given on
	// the strength of a notice that ended the copy in hand.
	if int64(now) >= t.trusted.Load() {
		return nil
	}
	item, ok := t.current.Load().items.GetIfPresent(key)
	if !ok || !item.alive(now) {
		return nil
	}
	return &item.Copy
}

// Mark is the tier's state just before a store call whose result may go into it.
type Mark struct {
	notices uint64
	time    time.Duration
}

// Valid reports whether the tier was in use at the mark.
func (m Mark) Valid() bool { return m.notices != 0 }

// Mark returns the present state. That of a nil or untrusted tier is not valid.
func (t *Tier) Mark() Mark {
	if t == nil {
		return Mark{}
	}
	now := time.Since(t.epoch)
	if int64(now) >= t.trusted.Load() {
		return Mark{}
	}
	return Mark{notices: t.recent.count.Load(), time: now}
}

// Entry is a copy with what the store said about it.
type Entry struct {
	Copy
	Key  string
	Tags []string
	Size int           // of the value, uncompressed
	TTL  time.Duration // counted from the mark; negative for none
}

// Put keeps a copy, unless a notice since the mark may concern it.
func (t *Tier) Put(mark Mark, e Entry) {
	weight := uint64(entryOverhead + len(e.Key) + e.Size)
	for _, name := range e.Tags {
		weight += uint64(tagOverhead + len(name))
	}
	if !mark.Valid() || weight > min(t.limit, math.MaxUint32) {
		return
	}
	item := &item{Copy: e.Copy, expires: math.MaxInt64, weight: uint32(weight)}
	if e.TTL >= 0 && e.TTL < math.MaxInt64-mark.time {
		item.expires = mark.time + e.TTL
	}
	key := strings.Clone(e.Key) // it may be part of something large

	t.mu.Lock()
	defer t.mu.Unlock()
	g := t.current.Load()
	if g.born > mark.notices || t.recent.touched(mark, e.Key, e.Tags) {
		return
	}
	g.tags.hold(item, e.Tags)
	g.items.Set(key, item)
}

// DropKey ends the copy of key.
func (t *Tier) DropKey(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.recent.note(&t.recent.keys, key)
	t.current.Load().items.Invalidate(key)
}

// DropTag ends the copies that carry a tag, in constant time.
func (t *Tier) DropTag(name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.recent.note(&t.recent.tags, name)
	g := t.current.Load()
	ended := g.tags.purge(name)
	if t.purged += ended; ended > 0 && t.purged > g.items.EstimatedSize()/4 {
		t.purged = 0
		select {
		case t.cleanNow <- struct{}{}:
		default:
		}
	}
}

// DropAll ends every copy, in constant time.
func (t *Tier) DropAll() {
	g := &generation{tags: tagTable{live: map[string]*tag{}}}
	g.items = otter.Must(&otter.Options[string, *item]{
		MaximumWeight:    t.limit,
		Weigher:          func(_ string, i *item) uint32 { return i.weight },
		OnAtomicDeletion: func(e otter.DeletionEvent[string, *item]) { g.tags.release(e.Value) },
		// Upkeep in the caller leaves no goroutine without an owner.
		Executor: func(upkeep func()) { upkeep() },
	})
	t.mu.Lock()
	defer t.mu.Unlock()
	g.born, t.purged = t.recent.count.Add(1), 0
	t.current.Store(g)
}
