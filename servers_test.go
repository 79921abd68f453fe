package tagevict_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/versioned"
)

// The other tests stage their races on a backend in memory. These cases are for what a cache
// needs of the stores on Redis. Each has two processes.
var onRedis = map[string]func(w world, store tagevict.Store, c, other *cache){
	"an entry keeps its structure and name": func(w world, store tagevict.Store, _, _ *cache) {
		named := open[product](w, store, tagevict.Options{Name: "shop"})
		_, err := named.GetOrLoad(w.Context(), "k", returns(product{}))
		for range 2 {
			check(w, err)
			equal(w, "its own", finds[product](w, store, "shop") && finds[product](w, store, ""), true)
			equal(w, "another", finds[product](w, store, "stock") || finds[string](w, store, ""), false)
			err = named.Set(w.Context(), "k", product{}, 0)
		}
	},
	"pages go with a Set, a Delete and a refused Set": func(w world, _ tagevict.Store, c, other *cache) {
		site := reads(c, "page", reads(c, "k", gives("old", "t")))
		for _, change := range []func(){
			func() { set(w, other, "new") },
			func() { check(w, other.Delete(w.Context(), "k")) },
			func() { set(w, c, "refused") },
		} {
			check(w, c.Delete(w.Context(), "k"))
			testserver.Eventually(w, "the site is cached", func() bool {
				loads(w, c, "site", site, "<<old>>")
				return peek(w, c, "site") != nothing
			})
			change()
			holds(w, c, "site", nothing)
			holds(w, c, "page", nothing)
			peek(w, c, "k")
		}
	},
	"Set is fenced from a miss": func(w world, _ tagevict.Store, c, other *cache) {
		holds(w, c, "k", nothing)
		purge(w, other, "t")
		set(w, c, "old")
		holds(w, other, "k", nothing)
		set(w, other, "new")
		holds(w, c, "k", "new")
	},
	"the fleet loads once": func(w world, _ tagevict.Store, c, other *cache) {
		g := newGate()
		var wg sync.WaitGroup
		for _, reader := range []*cache{c, c, other, other} {
			wg.Go(func() { _, _ = reader.GetOrLoad(w.Context(), "k", g.before(gives("v"))) })
		}
		time.Sleep(100 * time.Millisecond)
		g.open()
		wg.Wait()
		equal(w, "loads", g.entered.Load(), 1)
	},
	"a load that has lost its lease is stored": func(w world, store tagevict.Store, c, other *cache) {
		loads(w, c, "k", func(ctx context.Context, _ *tagevict.Fill) (string, error) {
			purge(w, other, "unrelated")
			return "slow", store.Backend().Renew(ctx, []string{"k"}, 0)
		}, "slow")
		holds(w, other, "k", "slow")
	},
}

func TestOnRedis(t *testing.T) {
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		client := server.Client(t)
		for kind, newStore := range map[string]func(namespace string) (closableStore, error){
			"tagset": func(ns string) (closableStore, error) {
				return tagset.New(t.Context(), client, tagset.Options{Namespace: ns})
			},
			"lazy": func(ns string) (closableStore, error) {
				return versioned.NewStore(t.Context(), client, versioned.Options{Namespace: ns})
			},
		} {
			for name, test := range onRedis {
				t.Run(kind+"/"+name, func(t *testing.T) {
					w, namespace := world{T: t, log: &logBook{}}, testserver.Namespace()
					var store closableStore
					var caches [2]*cache
					for i := range caches {
						opened, err := newStore(namespace)
						check(t, err)
						t.Cleanup(func() { opened.Close() })
						store, caches[i] = opened, open[string](t, opened, tiered)
					}
					test(w, store, caches[0], caches[1])
				})
			}
		}
	})
}

type closableStore interface {
	tagevict.Store
	Close() error
}
