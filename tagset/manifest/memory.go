package manifest

import (
	"github.com/tagevict/tagevict/internal/cache/tier"
	"github.com/tagevict/tagevict/internal/store"
)

// memory keeps the facts about paths in a memory tier. A nil one holds nothing.
type memory struct {
	tier *tier.Tier
	stop func()
}

func newMemory(bytes int64, watch func(store.Watcher) (stop func(), err error)) (*memory, error) {
	m := &memory{tier: tier.New(bytes)}
	var err error
	if m.stop, err = watch(store.Watcher{Notify: m.notify, Trust: m.tier.Trust, Used: m.tier.Used}); err != nil {
		m.tier.Close()
		return nil, err
	}
	return m, nil
}

func (m *memory) notify(n store.Notice) {
	if n.All {
		m.tier.DropAll()
	}
	for _, key := range n.Keys {
		m.tier.DropKey(key)
	}
	for _, tag := range n.Tags {
		m.tier.DropTag(tag)
	}
}

// mark is taken before a read of Redis, and given to put.
func (m *memory) mark() tier.Mark {
	if m == nil {
		return tier.Mark{}
	}
	return m.tier.Mark()
}

func (m *memory) put(mark tier.Mark, key string, f *facts) {
	// Unknown paths are not kept: they are about to be recorded, or are a
	// crawler's inventions. Nor are partial ones, which any tag may outdate.
	if m == nil || !f.known || f.partial {
		return
	}
	entry := tier.Entry{Copy: tier.Copy{Value: f}, Key: key, Tags: f.tags, TTL: -1}
	for _, tag := range f.tags {
		const perTag = 40 // its string header, and its time and length in the text that it points into
		entry.Size += perTag + len(tag)
	}
	m.tier.Put(mark, entry)
}

func (m *memory) get(key string) *facts {
	if m == nil {
		return nil
	}
	if held := m.tier.Get(key); held != nil {
		return held.Value.(*facts)
	}
	return nil
}

func (m *memory) close() {
	if m != nil {
		m.stop()
		m.tier.Close()
	}
}
