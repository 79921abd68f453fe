package tagsettest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/cache/fielddiff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/store"
)

// App lists what an application does with its data, for [CheckTags].
type App struct {
	Reads []Read

	// Writes run once each, in this order.
	Writes []Write

	// Drain, unless it is nil, returns once the purges for all earlier writes have
	// reached the store. With an outbox, it is the relay's method Drain.
	Drain func(context.Context) error
}

// Read is a named read that goes through caches. [NewRead] makes one.
type Read struct {
	name string
	run  func(context.Context) (any, error)
}

// NewRead names a read. It may go through any number of caches, and through httpcache.
// An error that matches [tagevict.ErrNotFound] counts as its result.
func NewRead[T any](name string, read func(context.Context) (T, error)) Read {
	return Read{name, func(ctx context.Context) (any, error) {
		value, err := read(ctx)
		if errors.Is(err, tagevict.ErrNotFound) {
			return tagevict.ErrNotFound, nil
		}
		return value, err
	}}
}

// Write is a named change of the application's data, with its purges.
type Write struct {
	name string
	run  func(context.Context) error
}

// NewWrite names a write.
func NewWrite(name string, write func(context.Context) error) Write { return Write{name, write} }

// Drop is a write that removed entries of a read whose result it did not change.
type Drop struct {
	Write, Read string

	// Tags has those tags of the entries that the write purged. It is empty if the
	// write set or deleted a key, or cleared the store.
	Tags []string
}

// CheckTags tries every read against every write. It fails the test for each write
// that leaves a read stale, as when a loader forgets a tag or a write its purge, and
// for a read that is never cached. Needless drops only cost loads, so it logs and
// returns them.
//
// A read is stale if it differs from what it gives once the store has been cleared,
// which happens often. An entry that was purged softly counts as purged. If the store
// has a HoldOff, its clock is moved past that after each clear.
func CheckTags(t testing.TB, store *Store, app App) (needless []Drop) {
	t.Helper()
	if len(app.Reads) == 0 || len(app.Writes) == 0 {
		t.Fatalf("tagsettest: CheckTags needs a read and a write, got %d and %d", len(app.Reads), len(app.Writes))
	}
	c := check{TB: t, store: store, app: app, cached: make([]bool, len(app.Reads))}
	needless = c.run()
	for _, drop := range needless {
		t.Logf("tagsettest: %q needlessly drops entries of %q, by the tags %q", drop.Write, drop.Read, drop.Tags)
	}
	for i, read := range app.Reads {
		if !c.cached[i] {
			t.Errorf("tagsettest: %q was never cached in this store, so it cannot be checked", read.name)
		}
	}
	return needless
}

// CheckFresh fails the test if write leaves what read returns stale. It is [CheckTags]
// for one pair. With an outbox, end write with the relay's Drain.
func CheckFresh[T any](t testing.TB, store *Store, read func(context.Context) (T, error), write func(context.Context) error) {
	t.Helper()
	app := App{Reads: []Read{NewRead("read", read)}, Writes: []Write{{"write", write}}}
	(&check{TB: t, store: store, app: app, cached: []bool{false}}).run()
}

type check struct {
	testing.TB
	store  *Store
	app    App
	cached []bool // for each read, whether it has ever left an entry
}

// result is what a read gives from an empty store.
type result struct {
	value   any
	entries entries // those that it left there
}

// entries has the tags of entries, by their names in Redis.
type entries map[string][]string

// fate returns the tags of the read's entries, and whether one that the store held before
// a write was not kept.
func (r result) fate(held, kept entries) (tags []string, dropped bool) {
	for name := range r.entries {
		_, was := held[name]
		_, is := kept[name]
		tags, dropped = append(tags, held[name]...), dropped || was && !is
	}
	return limits.Distinct(store.UserTags(tags)), dropped
}

func (c *check) run() (needless []Drop) {
	c.Helper()
	c.drain() // a late purge for the test's own set-up would hide a missing one
	current := c.reloadAll()
	for _, write := range c.app.Writes {
		c.readAll()
		held := c.store.entries()
		purged := c.write(write)
		kept := c.store.entries()
		served, before := c.readAll(), current
		current = c.reloadAll()

		for i, read := range c.app.Reads {
			tags, dropped := before[i].fate(held, kept)
			if differs(served[i], current[i].value) {
				c.reportStale(write, read, served[i], current[i].value, tags, purged)
			} else if dropped && !differs(before[i].value, current[i].value) {
				tags = slices.DeleteFunc(tags, func(tag string) bool { return !slices.Contains(purged, tag) })
				needless = append(needless, Drop{write.name, read.name, tags})
			}
		}
	}
	return needless
}

func (c *check) reportStale(write Write, read Read, served, current any, tags, purged []string) {
	c.Helper()
	if again := c.reload(read).value; differs(current, again) {
		c.Errorf("tagsettest: %q gives a different value each time%s, so it cannot be checked", read.name, in(current, again))
		return
	}
	c.Errorf("tagsettest: %q left %q stale%s; is a tag or a purge missing?\n cached: %+v\ncurrent: %+v\n tagged: %q\n purged: %q",
		write.name, read.name, in(served, current), served, current, tags, purged)
}

// write returns the tags that were purged through the store meanwhile.
func (c *check) write(write Write) (purged []string) {
	c.Helper()
	var mu sync.Mutex
	stop, err := c.store.Backend().Watch(store.Watcher{Local: true, Notify: func(n store.Notice) {
		mu.Lock()
		defer mu.Unlock()
		purged = append(purged, n.Tags...)
	}})
	c.must("watch the store", err)
	c.must(fmt.Sprintf("write %q", write.name), write.run(c.Context()))
	c.drain()
	stop()
	return limits.Distinct(store.UserTags(purged))
}

func (c *check) drain() {
	c.Helper()
	if c.app.Drain != nil {
		ctx, cancel := context.WithTimeout(c.Context(), time.Minute) // a relay outlasts any failure
		defer cancel()
		c.must("drain", c.app.Drain(ctx))
	}
}

// read returns the second of two results. That is a hit, and so has been through the
// codec like the one that it is compared with.
func (c *check) read(read Read) (value any) {
	c.Helper()
	for range 2 {
		var err error
		value, err = read.run(c.Context())
		c.must(fmt.Sprintf("read %q", read.name), err)
	}
	return value
}

func (c *check) readAll() (values []any) {
	c.Helper()
	for _, read := range c.app.Reads {
		values = append(values, c.read(read))
	}
	return values
}

func (c *check) reload(read Read) result {
	c.Helper()
	_, err := c.store.Clear(c.Context())
	c.must("clear the store", err)
	if holdOff := c.store.Backend().Options().HoldOff; holdOff > 0 {
		c.store.Advance(holdOff + time.Millisecond) // until then nothing is cached, so nothing could go stale
	}
	return result{c.read(read), c.store.entries()}
}

// reloadAll runs each read by itself, since reads may share entries.
func (c *check) reloadAll() (results []result) {
	c.Helper()
	for i, read := range c.app.Reads {
		results = append(results, c.reload(read))
		c.cached[i] = c.cached[i] || len(results[i].entries) > 0
	}
	return results
}

func (c *check) must(step string, err error) {
	c.Helper()
	if err != nil {
		c.Fatalf("tagsettest: %s: %v", step, err)
	}
}

// entries lists the fresh entries, and removes those that are only waiting for their refresh.
func (s *Store) entries() entries {
	tags := entries{}
	for _, name := range s.server.Keys() {
		data, _ := s.server.Get(name) // empty unless it is a string
		if e, ok := entry.Decode([]byte(data)); ok && e.SoftPurged {
			s.server.Del(name)
		} else if ok {
			tags[name] = e.Tags()
		}
	}
	return tags
}

func differs(a, b any) bool { return fielddiff.Compare(a, b).Differs }

// in names the fields in which two values differ.
func in(a, b any) string {
	if fields := fielddiff.Compare(a, b).Fields; len(fields) > 0 {
		return " in " + strings.Join(fields, ", ")
	}
	return ""
}
