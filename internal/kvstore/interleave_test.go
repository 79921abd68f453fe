package kvstore

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

// world is a few clients of one backend, as coroutines that give way before
// each operation on a key. A seed fixes the order of their steps and the faults.
//
// The source is one number. "row" caches it, and "page" caches "row"; both carry
// the tags a and b, and the page has the row's key tag.
type world struct {
	t      *testing.T
	seed   uint64
	random *rand.Rand
	memory *kv.Memory
	now    time.Time
	faults bool

	source int
	floor  int // no read that starts now may return less
	hits   int
}

// stepwise is one client's view of the backend. It takes a batch apart and
// shuffles it, as the contract allows.
type stepwise struct {
	*world
	giveWay func()
}

var errFault = errors.New("injected fault")

func (s stepwise) each(n int, do func(i int)) error {
	for _, i := range s.random.Perm(n) {
		s.giveWay()
		do(i)
		if s.faults && s.random.IntN(200) == 0 {
			return errFault // after taking effect
		}
	}
	return nil
}

func (s stepwise) Now() time.Time { return s.now }

func (s stepwise) Get(_ context.Context, keys []string) ([][]byte, error) {
	values := make([][]byte, len(keys))
	return values, s.each(len(keys), func(i int) {
		one, _ := s.memory.Get(context.Background(), keys[i:i+1])
		values[i] = one[0]
	})
}

func (s stepwise) Set(_ context.Context, items []kv.Item) error {
	return s.each(len(items), func(i int) { _ = s.memory.Set(context.Background(), items[i:i+1]) })
}

func (s stepwise) Delete(_ context.Context, keys []string) error {
	return s.each(len(keys), func(i int) { _ = s.memory.Delete(context.Background(), keys[i:i+1]) })
}

func (s stepwise) CompareAndSwap(_ context.Context, swaps []kv.Swap) ([]bool, error) {
	swapped := make([]bool, len(swaps))
	return swapped, s.each(len(swaps), func(i int) {
		one, _ := s.memory.CompareAndSwap(context.Background(), swaps[i:i+1])
		swapped[i] = one[0]
	})
}

func (w *world) read(s *store.Client, key string) int {
	ctx, floor := w.t.Context(), w.floor
	if value, ok, _ := s.Get(ctx, key); ok {
		got, _ := strconv.Atoi(string(value))
		if w.hits++; got < floor {
			w.t.Errorf("seed %d: %s is %d after the invalidation of %d", w.seed, key, got, floor)
		}
		return got
	}
	var ticket store.Ticket
	if w.random.IntN(2) == 0 {
		ticket, _ = s.Ticket(ctx, key)
	} else if found, err := s.Backend().Lease(ctx, []string{key}, time.Second); err == nil {
		ticket = found[0].Ticket
	}
	value, tags := w.source, []string{"a", "b"}
	if key == "page" {
		value, tags = w.read(s, "row"), append(tags, store.KeyTag("row"))
	}
	if ticket.Key != "" {
		ttl := time.Duration(1+w.random.IntN(60)) * time.Minute
		_ = s.SetMany(ctx, []store.Entry{{Key: key, Value: fmt.Append(nil, value), TTL: ttl, Tags: tags, Ticket: ticket, Fill: w.random.IntN(4) > 0}})
	}
	return value
}

func (w *world) change(s *store.Client, alone bool) {
	w.source++
	version := w.source
	changes := []store.Change{{Tags: []string{"a"}}, {Tags: []string{"b"}}, {Tags: []string{"a", "b"}}, {All: true}, {Keys: []string{"row"}}}
	var err error
	if alone && w.random.IntN(4) == 0 { // two Sets may store their values in either order
		err = s.Set(w.t.Context(), "row", fmt.Append(nil, version), time.Hour, "a", "b")
	} else {
		change := changes[w.random.IntN(len(changes))]
		change.Interruptible = true // so that it stays on this coroutine
		_, err = s.Backend().Invalidate(w.t.Context(), change)
	}
	if err == nil {
		w.floor = max(w.floor, version)
	}
}

func (w *world) client(changes bool) iter.Seq[struct{}] {
	return func(yield func(struct{}) bool) {
		inner := New(stepwise{w, func() { yield(struct{}{}) }}, testOptions())
		inner.tasks.Close() // a probe would run outside this coroutine
		s := store.NewClient(inner, inner.options.Telemetry("lazy"))
		for range 6 {
			if inner.Reset(); changes {
				w.change(s, w.seed%3 != 0)
				w.read(s, "page")
			} else {
				w.read(s, []string{"row", "page", "page"}[w.random.IntN(3)])
			}
		}
	}
}

func (w *world) run() {
	var clients []func() (struct{}, bool)
	for i := range 4 {
		next, stop := iter.Pull(w.client(i == 0 || i == 1 && w.seed%3 == 0))
		defer stop()
		clients = append(clients, next)
	}
	keys := []string{names.Log(), names.Log(), names.Marker("a"), names.Marker(everything), names.Row("row"), names.Row("page")}
	for len(clients) > 0 {
		// Runs of any length let one client overtake a whole call of another.
		i := w.random.IntN(len(clients))
		for range 1 + w.random.IntN(1<<w.random.IntN(6)) {
			if _, more := clients[i](); !more {
				clients = append(clients[:i], clients[i+1:]...)
				break
			}
		}
		if w.faults && w.random.IntN(10) == 0 {
			_ = w.memory.Delete(context.Background(), []string{keys[w.random.IntN(len(keys))]})
		}
		if w.faults && w.random.IntN(10) == 0 {
			w.now = w.now.Add(time.Duration(w.random.IntN(90)-30) * time.Second)
		}
	}
}

func TestNoInterleavingGivesAStaleRead(t *testing.T) {
	const seeds = 600
	synctest.Test(t, func(t *testing.T) { // so that backing off takes no time
		hits := 0
		for seed := uint64(0); seed < seeds && !t.Failed(); seed++ {
			w := &world{t: t, seed: seed, random: rand.New(rand.NewPCG(seed, 0)), now: time.Now(), faults: seed%2 == 1}
			w.memory = kv.NewMemory(kv.MemoryOptions{Now: func() time.Time { return w.now }})
			w.run()
			hits += w.hits
		}
		if !t.Failed() && hits < 5*seeds {
			t.Errorf("only %d reads were hits", hits)
		}
	})
}
