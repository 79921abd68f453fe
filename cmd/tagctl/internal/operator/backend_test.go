package operator

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/keyname"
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
	Stores
	t       *testing.T
	client  rueidis.Client
	names   keyname.Backend
	backend *rediskv.Backend
	service *versioned.Store
}

func newSite(t *testing.T, client rueidis.Client, config engine.Config) site {
	config.Attach, config.Namespace, config.Timeout = true, testserver.Namespace(), time.Minute
	s := site{t: t, client: client, names: keyname.OnBackend(config.Namespace)}
	s.TagSets = open(t, client, config)
	config.Kind = engine.Lazy
	s.Lazy = open(t, client, config)
	var err error
	s.backend, err = rediskv.New(client, rediskv.Options{Timeout: time.Minute})
	check(t, err)
	s.service, err = versioned.NewStoreOn(s.backend, versioned.Options{Namespace: config.Namespace, Timeout: time.Minute})
	check(t, err)
	t.Cleanup(func() { _ = s.service.Close() })
	return s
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
	if tagSets, lazy, err := s.InUse(s.t.Context()); tagSets || lazy != want || err != nil {
		s.t.Fatalf("in use: tag sets %v, lazy %v, error %v", tagSets, lazy, err)
	}
}

// removals has each way to remove the key "k" with the tag "t".
var removals = map[string]func(site) error{
	"purge":      func(s site) error { return failure(s.Purge(s.t.Context(), nil, "t")) },
	"clear":      func(s site) error { return failure(s.Clear(s.t.Context(), nil)) },
	"lazy purge": func(s site) error { return failure(Lazy{s.Lazy}.Purge(s.t.Context(), "t")) },
	"lazy clear": func(s site) error { return failure(Lazy{s.Lazy}.Clear(s.t.Context())) },
	"delete": func(s site) error {
		return failure(Lazy{s.Lazy}.Invalidate(s.t.Context(), tagevict.InvalidateRequest{Keys: []string{"k"}}))
	},
}

var siteCases = map[string]func(site, func(site) error){
	"removes an entry": func(s site, remove func(site) error) {
		s.set("k", "t")
		testserver.Do(s.t, s.client, "DEL", keyname.ChannelHead(s.names.Channel())) // as after a quiet hour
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
		check(s.t, s.backend.Publish(s.t.Context(), s.names.Channel(), []byte("heartbeat")))
		head := func() string {
			token, _ := testserver.Do(s.t, s.client, "GET", keyname.ChannelHead(s.names.Channel())).ToString()
			return token
		}
		before := head()
		if check(s.t, remove(s)); head() == before {
			s.t.Error("nothing was published")
		}
	},
	"leaves an unused namespace without keys": func(s site, remove func(site) error) {
		check(s.t, remove(s))
		s.wantInUse(false)
		for _, node := range s.client.Nodes() {
			keys, _ := testserver.Do(s.t, node, "KEYS", keyname.Namespace(s.Lazy.Config().Namespace)+"*").AsStrSlice()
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
				t.Run(how+" "+name, func(t *testing.T) { test(newSite(t, client, engine.Config{}), remove) })
			}
		}
		t.Run("match", func(t *testing.T) {
			s, want := newSite(t, client, engine.Config{}), []string{"p*", "p:1", "p:2", "p:3", "p:{4}"}
			s.set("matched", want...)
			s.set("other", "q")
			tags, err := s.Match(t.Context(), func(tag string) bool { return !strings.HasPrefix(tag, "q") })
			if !slices.Equal(tags, want) || err != nil {
				t.Fatalf("matched %q, %v", tags, err)
			}
			if check(t, failure(s.Purge(t.Context(), nil, tags...))); s.has("matched") || !s.has("other") {
				t.Error("the purge missed its entry, or took another")
			}
		})
		t.Run("read-only", func(t *testing.T) {
			s := newSite(t, client, engine.Config{ReadOnly: true})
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
	s := newSite(t, server.Client(t), engine.Config{WaitReplicas: 1})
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
	s := newSite(t, admin, engine.Config{})
	set(t, s.Lazy)
	testserver.Do(t, admin, "ACL", "SETUSER", "default", "resetkeys", "~"+string(s.Lazy.Space())+"*")
	if err := removals["lazy purge"](s); !errors.Is(err, tagevict.ErrIncomplete) || !errors.Is(err, tagevict.ErrDenied) || has(t, s.Lazy) {
		t.Errorf("a purge that may not look returned %v, or left the scripted store's entry", err)
	}
}

func TestNeitherLazyStoreCanBeRefilledFromTheOther(t *testing.T) {
	t.Parallel()
	server := testserver.Miniredis(t)
	view, proxy := server.Proxied(t)
	s := newSite(t, view.Client(t), engine.Config{})
	scripted := open(t, server.Client(t), s.Lazy.Config())
	s.set("k", "t")
	proxy.OnRequest(func(_ *testserver.Link, request []byte) {
		if strings.Contains(string(request), s.names.Marker("t")) {
			if err := scripted.Set(t.Context(), "k", nil, 0, "t"); err != nil { // as if built from the dying entry
				t.Error(err)
			}
		}
	})
	if check(t, removals["lazy purge"](s)); !scripted.Status().Recorded || has(t, scripted) {
		t.Error("the refill did not happen, or is left")
	}
}
