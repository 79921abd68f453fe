package tagevict_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/spystore"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/tagsettest"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
)

type (
	spy    = spystore.Store
	cache  = tagevict.Cache[string]
	loader = func(context.Context, *tagevict.Fill) (string, error)
)

func TestMain(m *testing.M) { testserver.VerifyNoLeaks(m) }

var errSource = errors.New("the source failed")

// replaced is a store with another Backend.
type replaced struct{ backend contract.Backend }

func (r replaced) Backend() contract.Backend { return r.backend }

// deaf is a Backend whose watcher hears only of local changes, and leaves its
// trust to the test.
type deaf struct {
	contract.Backend
	watcher *contract.Watcher
}

func deafen(store tagevict.Store) (tagevict.Store, *contract.Watcher) {
	watcher := new(contract.Watcher)
	return replaced{deaf{store.Backend(), watcher}}, watcher
}

func (d deaf) Watch(w contract.Watcher) (func(), error) {
	*d.watcher, w.Local = w, true
	return d.Backend.Watch(w)
}

// world is a backend in memory, inside a synctest bubble.
type world struct {
	*testing.T
	backend *kv.Memory
	log     *logBook
}

func staged(t *testing.T, test func(w world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(world{t, kv.NewMemory(kv.MemoryOptions{}), &logBook{}}) })
}

// store returns a new store on the backend, as another process would have.
func (w world) store() *spy {
	store, err := versioned.NewStoreOn(w.backend, versioned.Options{})
	check(w, err)
	w.Cleanup(func() { store.Close() })
	return spystore.New(store)
}

// process returns a cache on a store of its own.
func (w world) process(options tagevict.Options) (*cache, *spy) {
	store := w.store()
	options.Logger = w.logger()
	return open[string](w, store, options), store
}

// onMiniredis is staged for what only a store on Redis has: soft purges.
// Its clock is real, and the store's moves only by Advance.
func onMiniredis(t *testing.T) (world, *tagsettest.Store) {
	return world{T: t, log: &logBook{}}, tagsettest.New(t, tagset.Options{})
}

func (w world) logger() *slog.Logger { return slog.New(slog.NewTextHandler(w.log, nil)) }

func open[T any](t testing.TB, store tagevict.Store, options tagevict.Options) *tagevict.Cache[T] {
	t.Helper()
	c, err := tagevict.New[T](store, options)
	check(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

type logBook struct {
	mu    sync.Mutex
	lines []string
}

func (l *logBook) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines, string(line))
	return len(line), nil
}

func (l *logBook) count(text string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(slices.DeleteFunc(slices.Clone(l.lines), func(line string) bool { return !strings.Contains(line, text) }))
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[V comparable](t testing.TB, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func is(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func gives(value string, tags ...string) loader {
	return func(_ context.Context, fill *tagevict.Fill) (string, error) {
		fill.Tag(tags...)
		return value, nil
	}
}

func fails(err error, tags ...string) loader {
	return func(_ context.Context, fill *tagevict.Fill) (string, error) {
		fill.Tag(tags...)
		return "", err
	}
}

func declines(value string) loader {
	return func(_ context.Context, fill *tagevict.Fill) (string, error) {
		fill.Skip()
		return value, nil
	}
}

// gate holds loaders back until it is opened.
type gate struct {
	opened  chan struct{}
	entered atomic.Int64
}

func newGate() *gate  { return &gate{opened: make(chan struct{})} }
func (g *gate) open() { close(g.opened) }

func (g *gate) before(load loader) loader {
	return func(ctx context.Context, fill *tagevict.Fill) (string, error) {
		g.entered.Add(1)
		select {
		case <-g.opened:
			return load(ctx, fill)
		case <-ctx.Done():
			return "", ctx.Err()
		}
	}
}

// call is a GetOrLoad in another goroutine.
type call struct {
	done     chan struct{}
	value    string
	err      error
	panicked any
}

// begin returns when the call has ended or is blocked.
func begin(ctx context.Context, c *cache, key string, load loader) *call {
	started := &call{done: make(chan struct{})}
	go func() {
		defer close(started.done)
		defer func() { started.panicked = recover() }()
		started.value, started.err = c.GetOrLoad(ctx, key, load)
	}()
	synctest.Wait()
	return started
}

func (c *call) gives(t testing.TB, want string) {
	t.Helper()
	<-c.done
	check(t, c.err)
	equal(t, "value", c.value, want)
}

func (c *call) fails(t testing.TB, want error) {
	t.Helper()
	<-c.done
	is(t, c.err, want)
}

// loads checks the result of a GetOrLoad.
func loads(t testing.TB, c *cache, key string, load loader, want string) {
	t.Helper()
	got, err := c.GetOrLoad(t.Context(), key, load)
	check(t, err)
	equal(t, "GetOrLoad of "+key, got, want)
}

const nothing = "(miss)"

func peek(t testing.TB, c *cache, key string) string {
	t.Helper()
	got, ok, err := c.Get(t.Context(), key)
	check(t, err)
	if !ok {
		return nothing
	}
	return got
}

// holds checks the result of a Get.
func holds(t testing.TB, c *cache, key, want string) {
	t.Helper()
	equal(t, "Get of "+key, peek(t, c, key), want)
}

func purge(t testing.TB, c *cache, tags ...string) {
	t.Helper()
	_, err := c.Purge(t.Context(), tags...)
	check(t, err)
}

// batches is a batch loader that records its calls. It gives each key in
// capitals, tagged with the key, except keys that start with "no".
type batches struct {
	calls  []string
	during func(ctx context.Context, fills map[string]*tagevict.Fill) error
}

func (b *batches) load(ctx context.Context, missing []string, fills map[string]*tagevict.Fill) (map[string]string, error) {
	b.calls = append(b.calls, strings.Join(missing, ","))
	values := map[string]string{}
	for _, key := range missing {
		if !strings.HasPrefix(key, "no") {
			values[key] = strings.ToUpper(key)
			fills[key].Tag(key)
		}
	}
	if b.during != nil {
		return values, b.during(ctx, fills)
	}
	return values, nil
}

func (b *batches) get(t testing.TB, c *cache, keys ...string) string {
	t.Helper()
	values, err := c.GetOrLoadMany(t.Context(), keys, b.load)
	if err != nil {
		t.Error(err)
	}
	return fmt.Sprint(values)
}

// slowly makes a loader take a second.
func slowly(load loader) loader {
	return func(ctx context.Context, fill *tagevict.Fill) (string, error) {
		time.Sleep(time.Second)
		return load(ctx, fill)
	}
}
