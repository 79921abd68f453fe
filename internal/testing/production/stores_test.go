package production

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	contract "github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/versioned"
)

// background has no deadline on purpose: only a store's own timeout ends a call.
var background = context.Background()

var quiet = slog.New(slog.DiscardHandler)

const (
	// patient is a step timeout that an overloaded machine does not reach.
	patient = time.Minute

	// brief is for steps that are meant to run out of time.
	brief = 300 * time.Millisecond
)

// store is what the two Redis stores have in common.
type store interface {
	tagevict.Store
	Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error
	Get(ctx context.Context, key string) ([]byte, bool, error)
	SetMany(ctx context.Context, entries []tagevict.Entry) error
	GetMany(ctx context.Context, keys ...string) (map[string][]byte, error)
	Ticket(ctx context.Context, key string) (tagevict.Ticket, error)
	SetFenced(ctx context.Context, ticket tagevict.Ticket, value []byte, ttl time.Duration, tags ...string) (bool, error)
	Delete(ctx context.Context, keys ...string) error
	Purge(ctx context.Context, tags ...string) (int, error)
	Clear(ctx context.Context) (int, error)
	Close() error
}

// kind is one of the two stores. Both are opened with tagset's options.
type kind string

const (
	tagSets kind = "tagset"
	lazy    kind = "lazy"
)

var kinds = []kind{tagSets, lazy}

func (k kind) space(namespace string) keyname.Space {
	if k == lazy {
		return keyname.Lazy(namespace)
	}
	return keyname.TagSets(namespace)
}

func (k kind) tryOpen(client rueidis.Client, o tagset.Options) (store, error) {
	if o.Namespace == "" {
		o.Namespace = testserver.Namespace()
	}
	if o.Timeout == 0 {
		o.Timeout = patient
	}
	if o.Logger = quiet; k == tagSets {
		return tagset.New(background, client, o)
	}
	return versioned.NewStore(background, client, o)
}

func (k kind) open(t *testing.T, client rueidis.Client, o tagset.Options) store {
	t.Helper()
	s, err := k.tryOpen(client, o)
	if o.Timeout != 0 {
		// A short timeout is not meant for this step.
		testserver.Eventually(t, "the store opens", func() bool {
			if errors.Is(err, tagevict.ErrUnavailable) {
				s, err = k.tryOpen(client, o)
			}
			return !errors.Is(err, tagevict.ErrUnavailable)
		})
	}
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// attach opens the store as tagctl does.
func (k kind) attach(t *testing.T, client rueidis.Client, namespace string) *engine.Engine {
	t.Helper()
	config := engine.Config{Options: contract.Options{Namespace: namespace, Timeout: patient, Logger: quiet}, Kind: engine.Kind(k)}
	e, err := engine.Open(background, client, config)
	must(t, err)
	t.Cleanup(func() { _ = e.Close() })
	return e
}

// state returns the name of a shard's state key.
func (k kind) state(namespace string, shard int) string {
	return epoch.Key(string(k.space(namespace).Shard(shard)))
}

// openBoth returns a store of each kind.
func openBoth(t *testing.T, client rueidis.Client, o tagset.Options) map[kind]store {
	t.Helper()
	return map[kind]store{tagSets: tagSets.open(t, client, o), lazy: lazy.open(t, client, o)}
}

func eachKind(t *testing.T, test func(t *testing.T, k kind)) {
	t.Helper()
	for _, k := range kinds {
		t.Run(string(k), func(t *testing.T) { test(t, k) })
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, what string, err error, targets ...error) {
	t.Helper()
	for _, target := range targets {
		if !errors.Is(err, target) {
			t.Fatalf("%s: got error %v, want one that matches %q", what, err, target)
		}
	}
}

func names(prefix string, n int) []string {
	list := make([]string, n)
	for i := range list {
		list[i] = prefix + strconv.Itoa(i)
	}
	return list
}

// ownTag is the tag that only key's entry carries.
func ownTag(key string) string { return "only:" + key }

func ownTags(keys []string) []string {
	tags := make([]string, len(keys))
	for i, key := range keys {
		tags[i] = ownTag(key)
	}
	return tags
}

// entries gives each key its own name as its value, and its own tag beside the
// shared ones.
func entries(keys []string, shared ...string) []tagevict.Entry {
	list := make([]tagevict.Entry, len(keys))
	for i, key := range keys {
		list[i] = tagevict.Entry{Key: key, Value: []byte(key), Tags: append([]string{ownTag(key)}, shared...), TTL: time.Hour}
	}
	return list
}

func write(t *testing.T, s store, keys []string, shared ...string) {
	t.Helper()
	must(t, s.SetMany(background, entries(keys, shared...)))
}

// served counts the keys that hit, and checks that each has what write gave it.
func served(t *testing.T, s store, keys []string) int {
	t.Helper()
	values, err := s.GetMany(background, keys...)
	must(t, err)
	for key, value := range values {
		if string(value) != key {
			t.Fatalf("%q holds %q", key, value)
		}
	}
	return len(values)
}

func wantServed(t *testing.T, when string, s store, keys []string, want int) {
	t.Helper()
	if got := served(t, s, keys); got != want {
		t.Fatalf("%s: %d of %d entries are served, want %d", when, got, len(keys), want)
	}
}

func hit(t *testing.T, s store, key string) bool {
	t.Helper()
	_, ok, err := s.Get(background, key)
	must(t, err)
	return ok
}

func mustPurge(t *testing.T, s store, tags ...string) int {
	t.Helper()
	removed, err := s.Purge(background, tags...)
	must(t, err)
	return removed
}

// cycle writes, reads and purges, and returns the first thing that goes wrong.
func cycle(s store) error {
	keys := names("cycle", 40)
	if err := s.SetMany(background, entries(keys, "cycle")); err != nil {
		return err
	}
	if values, err := s.GetMany(background, keys...); err != nil || len(values) != len(keys) {
		return errors.Join(err, fmt.Errorf("%d of %d entries are served", len(values), len(keys)))
	}
	if _, err := s.Purge(background, "cycle"); err != nil {
		return err
	}
	if values, err := s.GetMany(background, keys...); err != nil || len(values) != 0 {
		return errors.Join(err, fmt.Errorf("%d entries are served after their purge", len(values)))
	}
	return nil
}

// succeeds repeats a call for as long as the server is unavailable. Any other
// error fails the test.
func succeeds(t *testing.T, what string, call func() error) {
	t.Helper()
	testserver.Eventually(t, what, func() bool {
		err := call()
		if err != nil && !errors.Is(err, tagevict.ErrUnavailable) {
			t.Fatalf("%s: %v", what, err)
		}
		return err == nil
	})
}

// keysOf returns the sorted keys of one node that match pattern.
func keysOf(t *testing.T, node rueidis.Client, pattern string) []string {
	t.Helper()
	keys, err := testserver.Do(t, node, "KEYS", pattern).AsStrSlice()
	must(t, err)
	slices.Sort(keys)
	return keys
}

// stat returns one number of a node's INFO.
func stat(t *testing.T, node rueidis.Client, section, field string) int {
	t.Helper()
	n, err := strconv.Atoi(testserver.Info(t, node, section)[field])
	must(t, err)
	return n
}

// commandCalls counts a node's calls of each command, those in scripts too.
func commandCalls(t *testing.T, node rueidis.Client) map[string]int {
	t.Helper()
	calls := map[string]int{}
	for field, value := range testserver.Info(t, node, "commandstats") {
		var n int
		_, err := fmt.Sscanf(value, "calls=%d", &n)
		must(t, err)
		calls[strings.TrimPrefix(field, "cmdstat_")] = n
	}
	return calls
}
