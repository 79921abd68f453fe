package engine

import (
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func (r *rig) reshard(shards int) {
	r.t.Helper()
	layout, err := r.e.Plan(r.t.Context(), shards)
	ok(r.t, err)
	_, err = r.e.Reshard(r.t.Context(), layout, nil)
	ok(r.t, err)
}

func (r *rig) shards() int { return len(r.e.Status().Layout.Shards()) }

func TestLayouts(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	client := server.Client(t)
	for name, test := range map[string]func(*rig){
		"a new namespace has one shard on each primary": func(r *rig) {
			nodes := map[*testserver.Process]bool{}
			for _, s := range r.e.view.Load().shards {
				nodes[server.Owner(r.t, server.SlotOf(r.t, s.keys[1]))] = true
			}
			if len(nodes) != 3 || r.shards() != 3 {
				r.t.Errorf("%d shards are on %d primaries", r.shards(), len(nodes))
			}
		},
		"the default follows the namespace, and another number is refused": func(r *rig) {
			r.reshard(7)
			if n := r.another(options{}).shards(); n != 7 {
				r.t.Errorf("a new store has %d shards", n)
			}
			if _, err := Open(r.t.Context(), client, Config{Kind: r.e.config.Kind, Options: options{Namespace: r.e.config.Namespace, Shards: 3}}); !errors.Is(err, store.ErrFormat) {
				r.t.Errorf("Open() = %v", err)
			}
		},
		"a store that has the old layout misses no purge and reads nothing old": func(r *rig) {
			purger, reader, loader := r.another(options{}), r.another(options{}), r.another(options{})
			keys, ticket := r.set(numbered("k", 100), "t"), loader.ticket("k0")
			r.reshard(8)
			reader.wantLive(0, keys...)
			loader.wantFill(store.LogLost, ticket, "t")
			r.set(keys, "t")
			reader.wantLive(100, keys...)
			purger.purge("t")
			r.wantLive(0, keys...)
		},
		"going back to a layout revives nothing, and leaves nothing behind": func(r *rig) {
			keys := r.set(numbered("k", 100), "t")
			r.reshard(1)
			r.purge("t")
			r.reshard(0)
			if r.wantLive(0, keys...); r.shards() != 3 || len(r.redisKeys(keyname.Entries))+len(r.redisKeys(keyname.Sets)) > 0 {
				r.t.Errorf("there are %d shards, and the keys %q", r.shards(), append(r.redisKeys(keyname.Entries), r.redisKeys(keyname.Sets)...))
			}
		},
		"services go on meanwhile": func(r *rig) {
			var done atomic.Bool
			var wg sync.WaitGroup
			log := new(rollbackLog)
			for i := range 3 {
				writer, purger, tag := r.another(options{Logger: log.logger()}), r.another(options{Logger: log.logger()}), strconv.Itoa(i)
				wg.Go(func() {
					keys := numbered(tag+":", 20)
					for !done.Load() {
						writer.set(keys, tag)
						purger.purge(tag)
						writer.wantLive(0, keys...)
					}
				})
			}
			for _, n := range []int{32, 2, 5, 0} {
				r.reshard(n)
			}
			done.Store(true)
			if wg.Wait(); log.lines.Load() > 0 {
				r.t.Errorf("%d rollbacks were logged", log.lines.Load())
			}
		},
	} {
		for _, kind := range kinds {
			t.Run(name+"/"+string(kind), func(t *testing.T) { test(open(t, client, kind, options{})) })
		}
	}
}

func TestReadOnlyStoreFollowsANamespaceThatIsMadeAnew(t *testing.T) {
	t.Parallel()
	writer := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	writer.reshard(1)
	reader := writer.another(options{ReadOnly: true})
	ok(t, writer.Close())
	writer.do("FLUSHALL")
	writer.another(options{}).set([]string{"k"})
	reader.wantFirstRead(1, "k")
}
