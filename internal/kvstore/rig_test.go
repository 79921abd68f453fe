package kvstore

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var names = keyname.OnBackend("test")

// hooked calls before ahead of each call to its backend, and fails the call if
// before does.
type hooked struct {
	*kv.Memory
	before func(ctx context.Context, operation, firstKey string) error
}

func (h hooked) Get(ctx context.Context, keys []string) ([][]byte, error) {
	if err := h.before(ctx, "get", keys[0]); err != nil {
		return nil, err
	}
	return h.Memory.Get(ctx, keys)
}

func (h hooked) Set(ctx context.Context, items []kv.Item) error {
	if err := h.before(ctx, "set", items[0].Key); err != nil {
		return err
	}
	return h.Memory.Set(ctx, items)
}

func (h hooked) Delete(ctx context.Context, keys []string) error {
	if err := h.before(ctx, "delete", keys[0]); err != nil {
		return err
	}
	return h.Memory.Delete(ctx, keys)
}

func (h hooked) CompareAndSwap(ctx context.Context, swaps []kv.Swap) ([]bool, error) {
	if err := h.before(ctx, "swap", swaps[0].Key); err != nil {
		return nil, err
	}
	return h.Memory.CompareAndSwap(ctx, swaps)
}

func (h hooked) Publish(ctx context.Context, channel string, message []byte) error {
	if err := h.before(ctx, "publish", channel); err != nil {
		return err
	}
	return h.Memory.Publish(ctx, channel, message)
}

func testOptions() store.Options {
	options := store.Options{Namespace: "test", Logger: slog.New(slog.DiscardHandler)}
	_ = options.Complete()
	return options
}

// rig is a store on a Memory whose clock moves only when it is told to.
type rig struct {
	*store.Client
	t       *testing.T
	memory  *kv.Memory
	elapsed *atomic.Int64
}

func newRig(t *testing.T) rig {
	r := rig{t: t, elapsed: new(atomic.Int64)}
	r.memory = kv.NewMemory(kv.MemoryOptions{Now: func() time.Time { return time.Unix(1_800_000_000, r.elapsed.Load()) }})
	return r.on(r.memory)
}

// on returns another store, over a view of the same memory.
func (r rig) on(backend kv.Backend) rig {
	options := testOptions()
	r.Client = store.NewClient(New(backend, options), options.Telemetry("lazy"))
	r.t.Cleanup(func() { r.check(r.Close()) })
	return r
}

func (r rig) hooked(before func(operation, firstKey string) error) rig {
	return r.on(hooked{r.memory, func(_ context.Context, operation, key string) error { return before(operation, key) }})
}

// once returns another store that runs event just before its first such call.
func (r rig) once(operation, key string, event func()) rig {
	happened := false
	r.t.Cleanup(func() {
		if !happened {
			r.t.Errorf("there was no %s of %s", operation, key)
		}
	})
	return r.hooked(func(o, k string) error {
		if !happened && o == operation && k == key {
			happened = true
			event()
		}
		return nil
	})
}

func (r rig) advance(d time.Duration) { r.elapsed.Add(int64(d)) }

func (r rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r rig) set(key string, ttl time.Duration, tags ...string) {
	r.t.Helper()
	r.check(r.Set(r.t.Context(), key, []byte("value"), ttl, tags...))
}

func (r rig) purge(tags ...string) {
	r.t.Helper()
	_, err := r.Purge(r.t.Context(), tags...)
	r.check(err)
}

func (r rig) want(hit bool, key string) {
	r.t.Helper()
	if _, ok, err := r.Get(r.t.Context(), key); ok != hit || err != nil {
		r.t.Fatalf("Get(%q): hit %v, error %v; want hit %v", key, ok, err, hit)
	}
}

func (r rig) lookup(key string) store.Found {
	r.t.Helper()
	found, err := r.Backend().Lookup(r.t.Context(), store.Query{Keys: []string{key}, Details: true, Optional: true})
	r.check(err)
	return found[0]
}

func (r rig) ticket(key string) store.Ticket {
	r.t.Helper()
	ticket, err := r.Ticket(r.t.Context(), key)
	r.check(err)
	return ticket
}

func (r rig) fill(ticket store.Ticket, tags ...string) bool {
	r.t.Helper()
	verdicts, err := r.Backend().Write(r.t.Context(), []store.Entry{{Key: ticket.Key, Value: []byte("value"), Tags: tags, Ticket: ticket, Fill: true}})
	r.check(err)
	return verdicts[0] == store.Stored
}

func (r rig) wantFill(stored bool, ticket store.Ticket, tags ...string) {
	r.t.Helper()
	if got := r.fill(ticket, tags...); got != stored {
		r.t.Fatalf("the fill of %q under %q: stored %v, want %v", ticket.Key, tags, got, stored)
	}
}

func (r rig) raw(key string) []byte {
	values, err := r.memory.Get(r.t.Context(), []string{key})
	r.check(err)
	return values[0]
}

func (r rig) lose(key string) { r.check(r.memory.Delete(r.t.Context(), []string{key})) }
