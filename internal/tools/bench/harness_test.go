//go:build unix

package bench

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/internal/tools/baseline"
	"github.com/tagevict/tagevict/tagset"
)

const ttl = time.Hour

var ctx = context.Background()

// check panics, since most calls are made on other goroutines than the benchmark's.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// store is what ours and the recipe both have.
type store interface {
	Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error
	Get(ctx context.Context, key string) ([]byte, bool, error)
	Purge(ctx context.Context, tags ...string) (int, error)
}

// rig is new servers, and one client that all contestants share.
type rig struct {
	*testing.B
	server *testserver.Server
	client rueidis.Client
}

func newRig(b *testing.B, server *testserver.Server) rig { return rig{b, server, server.Client(b)} }

// onEach runs each case on new servers: a single one, and three primaries.
func onEach[Case any](b *testing.B, cases []Case, run func(rig, Case)) {
	for _, c := range cases {
		b.Run(fmt.Sprint(c)+"/single", func(b *testing.B) { run(newRig(b, testserver.Redis(b)), c) })
		b.Run(fmt.Sprint(c)+"/cluster", func(b *testing.B) { run(newRig(b, testserver.Cluster(b)), c) })
	}
}

func (r rig) ours(options tagset.Options) *tagset.Store {
	options.Namespace = testserver.Namespace()
	s := must(tagset.New(ctx, r.client, options))
	r.Cleanup(func() { check(s.Close()) })
	return s
}

func (r rig) cache(options tagevict.Options) *tagevict.Cache[[]byte] {
	options.TTL = ttl
	cache := must(tagevict.New[[]byte](r.ours(tagset.Options{}), options))
	r.Cleanup(func() { check(cache.Close()) })
	return cache
}

// recipe returns the recipe in the form that suits the servers.
func (r rig) recipe(prefix string) store {
	recipe := baseline.NewRecipe(r.client, prefix)
	if len(r.server.Nodes) > 1 {
		return baseline.ClusterRecipe{Recipe: recipe}
	}
	return recipe
}

// tracking returns a client with rueidis's client-side cache.
func (r rig) tracking() rueidis.Client {
	return testserver.Connect(r, rueidis.ClientOption{InitAddress: []string{r.server.Addr}})
}

// info adds up fields of INFO over the primaries.
func (r rig) info(section string, fields ...string) (sum float64) {
	for _, node := range r.client.Nodes() {
		all := testserver.Info(r, node, section)
		for _, field := range fields {
			sum += must(strconv.ParseFloat(all[field], 64))
		}
	}
	return sum
}

// cpu returns the seconds that this process and the servers have used.
func (r rig) cpu() (client, servers float64) {
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return float64(usage.Utime.Nano()+usage.Stime.Nano()) / 1e9, r.info("cpu", "used_cpu_sys", "used_cpu_user")
}

// parallel shares the calls from first to first+n-1 among callers.
func parallel(callers, first, n int, call func(i int)) time.Duration {
	var next atomic.Int64
	var wg sync.WaitGroup
	start := time.Now()
	for range callers {
		wg.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				call(first + i)
			}
		})
	}
	wg.Wait()
	return time.Since(start)
}

// load is so many calls a turn, by so many callers.
type load struct{ callers, calls int }

func (l load) String() string { return "callers=" + strconv.Itoa(l.callers) }

// contestant makes calls whose numbers never repeat. prepare, which may be nil, is not timed.
type contestant struct{ prepare, call func(i int) }

// race lets two contestants take turns, one each for an iteration, which is fairer than two
// long runs on a machine whose speed drifts. It reports medians: "speed" is how many times
// as fast ours is, and the rest are the time and the CPU time of a call.
func (r rig) race(l load, ours, theirs contestant) {
	samples := map[string][]float64{}
	for round := 0; r.Loop(); round++ {
		var took [2]time.Duration
		for turn := range 2 {
			side := (turn + round) % 2
			c, name := []contestant{ours, theirs}[side], []string{"", "peer-"}[side]
			if c.prepare != nil {
				parallel(32, round*l.calls, l.calls, c.prepare)
			}
			runtime.GC()
			client, servers := r.cpu()
			took[side] = parallel(l.callers, round*l.calls, l.calls, c.call)
			clientAfter, serversAfter := r.cpu()
			for unit, seconds := range map[string]float64{"ns/op": took[side].Seconds(), "client-ns": clientAfter - client, "redis-ns": serversAfter - servers} {
				samples[name+unit] = append(samples[name+unit], seconds*1e9/float64(l.calls))
			}
		}
		samples["speed"] = append(samples["speed"], float64(took[1])/float64(took[0]))
	}
	for unit, all := range samples {
		r.ReportMetric(quantile(all, 0.5), unit)
	}
}

func quantile[T cmp.Ordered](samples []T, q float64) T {
	sorted := slices.Sorted(slices.Values(samples))
	return sorted[min(int(q*float64(len(sorted))), len(sorted)-1)]
}

func millis(d time.Duration) float64 { return d.Seconds() * 1000 }

func name(prefix string, i int) string { return prefix + ":" + strconv.Itoa(i) }

// tags returns an entry's own tag, one of a hundred, and one that all share.
func tags(i int) []string { return []string{name("p", i), name("c", i%100), "all"} }

// page returns n bytes of JSON like a product listing.
func page(n int) []byte {
	random, words := rand.New(rand.NewPCG(1, 2)), strings.Fields("steel ceramic burr grinder kettle filter roast blend travel compact classic")
	word := func() string { return words[random.IntN(len(words))] }
	text := []byte("[")
	for len(text) < n {
		text = fmt.Appendf(text, `{"id":%d,"sku":"%08x","name":"%s %s %s","price_cents":%d,"in_stock":%t},`,
			random.IntN(1e6), random.Uint32(), word(), word(), word(), random.IntN(1e5), random.IntN(2) == 0)
	}
	return text[:n]
}

var small = page(256)

func hit(s store, key string) {
	if _, ok, err := s.Get(ctx, key); !ok {
		panic(fmt.Sprintf("%s is a miss: %v", key, err))
	}
}

func wantRemoved(want int) func(int, error) {
	return func(removed int, err error) {
		if removed != want || err != nil {
			panic(fmt.Sprintf("a purge removed %d entries, not %d: %v", removed, want, err))
		}
	}
}
