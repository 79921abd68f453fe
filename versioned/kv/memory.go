package kv

import (
	"bytes"
	"container/list"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

const (
	defaultMaxBytes = 256 << 20

	// overhead is about what a key costs beside its name and value.
	overhead = 200

	// samplesPerWrite keys are looked at for each that is written, and removed if they
	// have expired. About one key in so many is then an expired one.
	samplesPerWrite = 8
)

// MemoryOptions configures a [Memory]. The zero value is safe.
type MemoryOptions struct {
	// MaxBytes bounds the memory held. Past it, the least recently used keys
	// are evicted. Unless it is positive, it is 256 MiB.
	MaxBytes int

	// Now is the clock. The default is time.Now.
	Now func() time.Time
}

// Memory is a [Backend] and [Broadcaster] inside the process. Several stores
// may share one. Each write reclaims a few expired keys, so it runs no goroutine
// and needs no closing.
type Memory struct {
	maxBytes int
	now      func() time.Time

	mu     sync.Mutex
	cells  map[string]*cell
	recent list.List // of *cell, the most recently used first
	bytes  int

	busMu       sync.Mutex
	subscribers map[*subscriber]struct{}
}

type cell struct {
	key     string
	value   []byte
	expires time.Time     // zero for never
	use     *list.Element // its place in Memory.recent
}

func (c *cell) expired(now time.Time) bool { return !c.expires.IsZero() && !c.expires.After(now) }

func size(key string, value []byte) int { return len(key) + len(value) + overhead }

// NewMemory returns an empty Memory.
func NewMemory(options MemoryOptions) *Memory {
	m := &Memory{
		maxBytes: options.MaxBytes, now: options.Now,
		cells: map[string]*cell{}, subscribers: map[*subscriber]struct{}{},
	}
	if m.maxBytes <= 0 {
		m.maxBytes = defaultMaxBytes
	}
	if m.now == nil {
		m.now = time.Now
	}
	return m
}

// Now implements [Backend].
func (m *Memory) Now() time.Time { return m.now() }

// Get implements [Backend]. The values must not be changed.
func (m *Memory) Get(ctx context.Context, keys []string) ([][]byte, error) {
	values := make([][]byte, len(keys))
	err := m.each(ctx, len(keys), func(i int, now time.Time) error {
		values[i] = m.get(keys[i], now)
		return nil
	})
	return values, err
}

// Set implements [Backend]. An item larger than MaxBytes is refused with
// tagevict.ErrFull.
func (m *Memory) Set(ctx context.Context, items []Item) error {
	return m.each(ctx, len(items), func(i int, now time.Time) error { return m.set(items[i], now) })
}

// Delete implements [Backend].
func (m *Memory) Delete(ctx context.Context, keys []string) error {
	return m.each(ctx, len(keys), func(i int, _ time.Time) error {
		m.remove(m.cells[keys[i]])
		return nil
	})
}

// CompareAndSwap implements [Backend].
func (m *Memory) CompareAndSwap(ctx context.Context, swaps []Swap) ([]bool, error) {
	swapped := make([]bool, len(swaps))
	err := m.each(ctx, len(swaps), func(i int, now time.Time) error {
		if !bytes.Equal(m.get(swaps[i].Key, now), swaps[i].Old) {
			return nil
		}
		err := m.set(swaps[i].Item, now)
		swapped[i] = err == nil
		return err
	})
	return swapped, err
}

// each runs the n operations of a batch under the lock.
func (m *Memory) each(ctx context.Context, n int, operation func(i int, now time.Time) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	now := m.now()
	m.mu.Lock()
	defer m.mu.Unlock()
	for i := range n {
		if err := operation(i, now); err != nil {
			return err
		}
	}
	return nil
}

func (m *Memory) get(key string, now time.Time) []byte {
	c := m.cells[key]
	if c == nil || c.expired(now) {
		m.remove(c)
		return nil
	}
	m.recent.MoveToFront(c.use)
	return c.value
}

func (m *Memory) set(item Item, now time.Time) error {
	need := size(item.Key, item.Value)
	if need > m.maxBytes {
		return fmt.Errorf("%w: an item of %d bytes exceeds MaxBytes, %d", store.ErrFull, need, m.maxBytes)
	}
	m.remove(m.cells[item.Key])
	samples := 0
	for _, c := range m.cells { // from a random place
		if c.expired(now) {
			m.remove(c)
		}
		if samples++; samples == samplesPerWrite {
			break
		}
	}
	for m.bytes+need > m.maxBytes {
		m.remove(m.recent.Back().Value.(*cell))
	}
	c := &cell{key: item.Key, value: item.Value}
	c.use = m.recent.PushFront(c)
	if item.TTL != 0 {
		c.expires = now.Add(item.TTL)
	}
	m.cells[item.Key] = c
	m.bytes += need
	return nil
}

func (m *Memory) remove(c *cell) {
	if c == nil {
		return
	}
	delete(m.cells, c.key)
	m.recent.Remove(c.use)
	m.bytes -= size(c.key, c.value)
}
