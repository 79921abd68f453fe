package fleet

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/spystore"
)

type (
	spy    = spystore.Store
	cache  = tagevict.Cache[string]
	loader = func(context.Context, *tagevict.Fill) (string, error)
)

var (
	errSource    = errors.New("the source failed")
	tiered       = tagevict.Options{MemoryBytes: 1 << 20}
	revalidating = tagevict.Options{StaleWhileRevalidate: time.Hour}
)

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

// inMemory reports whether Get answers without the store.
func inMemory(t testing.TB, c *cache, store *spy, key string) bool {
	t.Helper()
	store.Drain()
	peek(t, c, key)
	return store.Drain() == ""
}

// invalidations each outdate the key "k" with the tag "t", and give what a later
// GetOrLoad with a loader of "new" must return.
var invalidations = map[string]func(t testing.TB, c *cache, store redisStore) string{
	"purge": func(t testing.TB, c *cache, _ redisStore) string {
		purge(t, c, "t")
		return "new"
	},
	"delete": func(t testing.TB, c *cache, _ redisStore) string {
		check(t, c.Delete(t.Context(), "k"))
		return "new"
	},
	"set": func(t testing.TB, c *cache, _ redisStore) string {
		check(t, c.Set(t.Context(), "k", "set", 0))
		return "set"
	},
	"clear": func(t testing.TB, _ *cache, store redisStore) string {
		_, err := store.Clear(t.Context())
		check(t, err)
		return "new"
	},
}

// capitals is a batch loader that gives each key in capitals, tagged with the key.
func capitals(_ context.Context, missing []string, fills map[string]*tagevict.Fill) (map[string]string, error) {
	values := map[string]string{}
	for _, key := range missing {
		values[key] = strings.ToUpper(key)
		fills[key].Tag(key)
	}
	return values, nil
}
