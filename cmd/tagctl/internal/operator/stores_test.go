package operator

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv/rediskv"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func failure[T any](_ T, err error) error { return err }

// site is a fresh namespace, with a service's store on rediskv and an
// operator's view of it.
type site struct {
	*Namespace
	t       *testing.T
	client  rueidis.Client
	names   keyname.Backend
	backend *rediskv.Backend
	service *versioned.Store
}

func newSite(t *testing.T, client rueidis.Client, options store.Options) site {
	options.Namespace, options.Timeout = testserver.Namespace(), time.Minute
	s := site{Namespace: New(client, "test", options), t: t, client: client, names: keyname.OnBackend(options.Namespace)}
	t.Cleanup(s.Close)
	var err error
	s.backend, err = rediskv.New(client, rediskv.Options{Timeout: time.Minute})
	check(t, err)
	s.service, err = versioned.NewStoreOn(s.backend, versioned.Options{Namespace: options.Namespace, Timeout: time.Minute})
	check(t, err)
	t.Cleanup(func() { _ = s.service.Close() })
	return s
}

// filled returns a store that holds the key "k" with the tag "t".
func (s site) filled(kind Kinds) *store.Client {
	client, err := s.Create(s.t.Context(), kind)
	check(s.t, err)
	check(s.t, client.Set(s.t.Context(), "k", nil, 0, "t"))
	return client
}

func has(t *testing.T, store *store.Client) bool {
	_, ok, err := store.Get(t.Context(), "k")
	check(t, err)
	return ok
}

func (s site) change(kinds Kinds, change store.Change) error {
	stores, _ := s.Stores(s.t.Context(), kinds)
	return failure(stores.Invalidate(s.t.Context(), change))
}

func (s site) set(key string, tags ...string) {
	s.t.Helper()
	check(s.t, s.service.Set(s.t.Context(), key, nil, 0, tags...))
}

func (s site) has(key string) bool {
	s.t.Helper()
	_, ok, err := s.service.Get(s.t.Context(), key)
	check(s.t, err)
	return ok
}

func (s site) wantInUse(want bool) {
	s.t.Helper()
	if stores, err := s.Stores(s.t.Context(), Both); stores.Has(TagSets) || stores.Has(Lazy) != want || err != nil {
		s.t.Fatalf("got %+v, %v", stores, err)
	}
}

// removals has each way to remove the key "k" with the tag "t".
var removals = map[string]func(site) error{
	"purge":      func(s site) error { return s.change(Both, store.Change{Tags: []string{"t"}}) },
	"clear":      func(s site) error { return s.change(Both, store.Change{All: true}) },
	"lazy purge": func(s site) error { return s.change(Lazy, store.Change{Tags: []string{"t"}}) },
	"delete":     func(s site) error { return s.change(Both, store.Change{Keys: []string{"k"}}) },
}

var siteCases = map[string]func(site, func(site) error){
	"removes an entry": func(s site, remove func(site) error) {
		s.set("k", "t")
		s.wantInUse(true)
		if check(s.t, remove(s)); s.has("k") {
			s.t.Error("the entry is left")
		}
	},
	"fences the first load": func(s site, remove func(site) error) {
		ticket, err := s.service.Ticket(s.t.Context(), "k")
		check(s.t, errors.Join(err, remove(s)))
		if stored, err := s.service.SetFenced(s.t.Context(), ticket, nil, 0, "t"); stored || err != nil {
			s.t.Errorf("stored %v, error %v", stored, err)
		}
	},
	"tells a tier whose keys were all evicted": func(s site, remove func(site) error) {
		var trusted, told atomic.Bool
		stop, err := s.service.Backend().Watch(store.Watcher{
			Notify: func(store.Notice) { told.Store(true) },
			Trust:  func(until time.Time) { trusted.Store(!until.IsZero()) },
		})
		check(s.t, err)
		defer stop()
		testserver.Eventually(s.t, "the tier has a lease", trusted.Load)
		told.Store(false)
		check(s.t, remove(s))
		testserver.Eventually(s.t, "the tier is told", told.Load)
	},
	"leaves an unused namespace without keys": func(s site, remove func(site) error) {
		check(s.t, remove(s))
		s.wantInUse(false)
		for _, node := range s.client.Nodes() {
			keys, _ := testserver.Do(s.t, node, "KEYS", keyname.Namespace(s.Options.Namespace)+"*").AsStrSlice()
			if len(keys) > 0 {
				s.t.Errorf("left %q", keys)
			}
		}
	},
}

func TestAStoreOnRediskvIsReached(t *testing.T) {
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		client := server.Client(t)
		for how, remove := range removals {
			for name, test := range siteCases {
				t.Run(how+" "+name, func(t *testing.T) { test(newSite(t, client, store.Options{}), remove) })
			}
		}
		t.Run("match", func(t *testing.T) {
			s, want := newSite(t, client, store.Options{}), []string{"p*", "p:1", "p:2", "p:3", "p:{4}"}
			s.set("matched", want...)
			s.set("other", "q")
			stores, _ := s.Stores(t.Context(), Both)
			tags, err := stores.Match(t.Context(), func(tag string) bool { return !strings.HasPrefix(tag, "q") })
			if !slices.Equal(tags, want) || err != nil {
				t.Fatalf("matched %q, %v", tags, err)
			}
			if check(t, s.change(Both, store.Change{Tags: tags})); s.has("matched") || !s.has("other") {
				t.Error("the purge missed its entry, or took another")
			}
		})
		t.Run("read-only", func(t *testing.T) {
			s := newSite(t, client, store.Options{ReadOnly: true})
			s.set("k", "t")
			if err := removals["purge"](s); !errors.Is(err, tagevict.ErrReadOnly) || !s.has("k") {
				t.Errorf("got %v, or the entry is gone", err)
			}
		})
	})
}

func TestAPurgeOnRediskvWaitsForReplicas(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	s := newSite(t, server.Client(t), store.Options{WaitReplicas: 1})
	s.set("k", "t")
	done := make(chan error, 1)
	go func() { done <- removals["purge"](s) }()
	admin := server.Client(t)
	testserver.Eventually(t, "the purge waits for a replica", func() bool {
		return testserver.Info(t, admin, "clients")["blocked_clients"] != "0"
	})
	testserver.Redis(t).Nodes[0].Follow(t, server.Nodes[0])
	if check(t, <-done); s.has("k") {
		t.Error("the entry is left")
	}
}

func TestAPurgeThatCannotLookForAStoreOnRediskvIsIncomplete(t *testing.T) {
	t.Parallel()
	admin := testserver.Redis(t).Client(t)
	s := newSite(t, admin, store.Options{})
	lazy := s.filled(Lazy)
	testserver.Do(t, admin, "ACL", "SETUSER", "default", "resetkeys", "~"+string(keyname.Lazy(s.Options.Namespace))+"*")
	if err := removals["lazy purge"](s); !errors.Is(err, tagevict.ErrIncomplete) || !errors.Is(err, tagevict.ErrDenied) || has(t, lazy) {
		t.Errorf("a purge that may not look returned %v, or left the scripted store's entry", err)
	}
}

func TestNeitherLazyStoreCanBeRefilledFromTheOther(t *testing.T) {
	t.Parallel()
	server := testserver.Miniredis(t)
	view, proxy := server.Proxied(t)
	s := newSite(t, view.Client(t), store.Options{})
	direct := site{Namespace: New(server.Client(t), "test", s.Options), t: t}
	defer direct.Close()
	scripted := direct.filled(Lazy)
	s.set("k", "t")
	var refill sync.Once
	proxy.OnRequest(func(_ *testserver.Link, request []byte) {
		if strings.Contains(string(request), s.names.Marker("t")) {
			refill.Do(func() { direct.filled(Lazy) }) // as if built from the dying entry
		}
	})
	check(t, removals["lazy purge"](s))
	if refill.Do(func() { t.Error("the refill did not happen") }); has(t, scripted) {
		t.Error("the refilled entry is left")
	}
}

func TestNeitherStoreCanBeRefilledFromTheOther(t *testing.T) {
	s := newSite(t, testserver.Miniredis(t).Client(t), store.Options{})
	tagSets, lazy := s.filled(TagSets), s.filled(Lazy)
	removed, err := s.Target(Both)(t.Context(), store.Change{Tags: []string{"t"}, Progress: func(int) {
		if has(t, lazy) {
			t.Error("the tag sets could be refilled from a lazy entry")
		}
		s.filled(Lazy) // as if built from the entry that was just removed
	}})
	if removed != 1 || err != nil || has(t, lazy) || has(t, tagSets) {
		t.Errorf("removed %d, %v; or an entry is left", removed, err)
	}
}

func TestAFailingLazyStoreIsReportedAndTheTagSetsArePurged(t *testing.T) {
	s := newSite(t, testserver.Miniredis(t).Client(t), store.Options{})
	s.filled(TagSets)
	_ = s.filled(Lazy).Close()
	removed, err := s.Target(Both).Purge(t.Context(), "t")
	if removed != 1 || !errors.Is(err, tagevict.ErrClosed) || !strings.Contains(err.Error(), "lazy store") {
		t.Errorf("removed %d, %v", removed, err)
	}
}

func TestATargetFailsWithoutAStoreAndFindsThoseThatStartLater(t *testing.T) {
	client := testserver.Miniredis(t).Client(t)
	s := newSite(t, client, store.Options{})
	if _, err := s.Target(Both).Purge(t.Context(), "t"); !errors.As(err, new(*MissingError)) {
		t.Errorf("a purge that reached nothing returned %v", err)
	}
	service := site{Namespace: New(client, "test", s.Options), t: t}
	defer service.Close()
	for _, kind := range []Kinds{TagSets, Lazy} {
		store := service.filled(kind)
		if check(t, failure(s.Target(Both).Purge(t.Context(), "t"))); has(t, store) {
			t.Errorf("the %s was not purged", kind)
		}
	}
}
