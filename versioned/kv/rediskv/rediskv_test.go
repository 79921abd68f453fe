package rediskv_test

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	internal "github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
	"github.com/tagevict/tagevict/versioned/kv/rediskv"
	"github.com/tagevict/tagevict/versioned/storetest"
)

func TestMain(m *testing.M) { testserver.VerifyNoLeaks(m) }

// patient is a timeout that an overloaded machine does not reach.
var patient = rediskv.Options{Timeout: time.Minute}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func failure[T any](_ T, err error) error { return err }

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func open(t *testing.T, client rueidis.Client, options rediskv.Options) *rediskv.Backend {
	t.Helper()
	backend, err := rediskv.New(client, options)
	check(t, err)
	return backend
}

func openStore(t *testing.T, backend kv.Backend) *versioned.Store {
	t.Helper()
	store, err := versioned.NewStoreOn(backend, versioned.Options{Timeout: time.Minute})
	check(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return store
}

func has(t *testing.T, store *versioned.Store, key string) bool {
	t.Helper()
	_, ok, err := store.Get(t.Context(), key)
	check(t, err)
	return ok
}

func item(key, value string) kv.Item { return kv.Item{Key: key, Value: []byte(value)} }

func TestConforms(t *testing.T) {
	t.Parallel()
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		if server.Mini != nil {
			runSlowly(t, server)
		}
		storetest.RunBackend(t, open(t, server.Client(t), patient))
	})
}

// runSlowly gives miniredis's TTLs a clock that is slower than the real one, and
// that does not cost a pass over all keys for each command.
func runSlowly(t *testing.T, server *testserver.Server) {
	server.Mini.ClockTTL(false)
	var wg sync.WaitGroup
	wg.Go(func() {
		for t.Context().Err() == nil {
			time.Sleep(10 * time.Millisecond)
			server.Mini.FastForward(time.Millisecond)
		}
	})
	t.Cleanup(wg.Wait)
}

func TestNewRefusesBadInput(t *testing.T) {
	t.Parallel()
	client := testserver.Miniredis(t).Client(t)
	wantError(t, failure(rediskv.New(nil, rediskv.Options{})), tagevict.ErrInvalid)
	wantError(t, failure(rediskv.New(client, rediskv.Options{Timeout: -1})), tagevict.ErrInvalid)
	wantError(t, failure(rediskv.New(client, rediskv.Options{WaitReplicas: -1})), tagevict.ErrInvalid)
}

func TestAFullServerRefusesEntriesButNoInvalidation(t *testing.T) {
	t.Parallel()
	client, ctx := testserver.Redis(t).Client(t), t.Context()
	store := openStore(t, open(t, client, patient))
	for _, key := range []string{"purged", "deleted", "cleared"} {
		check(t, store.Set(ctx, key, nil, 0, key))
	}
	testserver.Do(t, client, "CONFIG", "SET", "maxmemory", "1")

	check(t, failure(store.Purge(ctx, "purged")))
	check(t, store.Delete(ctx, "deleted"))
	if has(t, store, "purged") || has(t, store, "deleted") || !has(t, store, "cleared") {
		t.Fatal("the wrong entries are left")
	}
	wantError(t, store.Set(ctx, "new", nil, 0), tagevict.ErrFull)
	if check(t, failure(store.Clear(ctx))); has(t, store, "cleared") {
		t.Fatal("Clear left an entry")
	}
}

func TestAWriteWhoseFateIsUnknownIsNotSentAgain(t *testing.T) {
	t.Parallel()
	view, proxy := testserver.Miniredis(t).Proxied(t)
	backend, ctx := open(t, view.Client(t), patient), t.Context()
	swap := func(s kv.Swap) error { return failure(backend.CompareAndSwap(ctx, []kv.Swap{s})) }
	for name, write := range map[string]func() error{
		"set":     func() error { return backend.Set(ctx, []kv.Item{item("k", "doomed")}) },
		"create":  func() error { return swap(kv.Swap{Item: item("k", "doomed")}) },
		"swap":    func() error { return swap(kv.Swap{Item: item("k", "doomed"), Old: []byte("old")}) },
		"publish": func() error { return backend.Publish(ctx, "c", []byte("doomed")) },
	} {
		var sent atomic.Int64
		proxy.OnRequest(func(link *testserver.Link, request []byte) {
			if bytes.Contains(request, []byte("doomed")) {
				sent.Add(1)
				link.Kill()
			}
		})
		// A call may first meet the connection that the one before has broken.
		for sent.Load() == 0 {
			wantError(t, write(), tagevict.ErrUnavailable)
		}
		if n := sent.Load(); n != 1 {
			t.Errorf("%s was sent %d times", name, n)
		}
	}
}

func TestACallToASilentServerEnds(t *testing.T) {
	t.Parallel()
	view, proxy := testserver.Miniredis(t).Proxied(t)
	view.Option.Dialer.KeepAlive, view.Option.ConnWriteTimeout, view.Option.PipelineMultiplex = time.Hour, time.Hour, -1
	backend := open(t, view.Client(t), rediskv.Options{Timeout: 50 * time.Millisecond})
	proxy.Stall()
	defer proxy.Heal()
	wantError(t, failure(backend.Get(t.Context(), []string{"a", "b"})), tagevict.ErrUnavailable)
}

func TestWritesWaitForReplicas(t *testing.T) {
	t.Parallel()
	server, ctx := testserver.Replicated(t, 1), t.Context()
	client, replica := server.Client(t), server.Nodes[1].Client(t)
	backend := open(t, client, rediskv.Options{Timeout: time.Minute, WaitReplicas: 1})
	var items []kv.Item
	for i := range 70 {
		items = append(items, item(fmt.Sprint(i), "v"))
	}
	check(t, backend.Set(ctx, items))
	check(t, backend.Delete(ctx, []string{"0", "unknown"}))
	if n, _ := testserver.Do(t, replica, "DBSIZE").AsInt64(); n != 69 {
		t.Fatalf("the replica has %d keys", n)
	}

	// A delete that finds nothing may be the repeat of one that was not confirmed.
	offset := func() string { return testserver.Info(t, client, "persistence")["rdb_changes_since_last_save"] }
	before := offset()
	if check(t, backend.Delete(ctx, []string{"0"})); offset() == before {
		t.Error("the delete of a missing key gave WAIT nothing to confirm")
	}

	server.Nodes[1].Kill()
	backend = open(t, client, rediskv.Options{Timeout: 100 * time.Millisecond, WaitReplicas: 1})
	wantError(t, backend.Set(ctx, items[:1]), tagevict.ErrUnavailable)
	wantError(t, backend.Delete(ctx, []string{"1"}), tagevict.ErrUnavailable)
	wantError(t, failure(backend.CompareAndSwap(ctx, []kv.Swap{{Item: item("new", "v")}})), tagevict.ErrUnavailable)
}

func TestAHalfMovedSlotIsServed(t *testing.T) {
	t.Parallel()
	server, ctx := testserver.Cluster(t), t.Context()
	backend := open(t, server.Client(t), patient)
	keys := []string{"{s}0", "{s}1", "{s}2", "{s}3", "{s}new"}
	var swaps []kv.Swap
	for _, key := range keys[:4] {
		check(t, backend.Set(ctx, []kv.Item{item(key, "old")}))
		swaps = append(swaps, kv.Swap{Item: item(key, "new"), Old: []byte("old")})
	}
	server.HalfMove(t, "{s}")
	want := func(joined string) {
		t.Helper()
		if values, err := backend.Get(ctx, keys); string(bytes.Join(values, []byte(","))) != joined || err != nil {
			t.Fatalf("got %q, %v; want %s", values, err, joined)
		}
	}
	want("old,old,old,old,")
	check(t, failure(backend.CompareAndSwap(ctx, append(swaps, kv.Swap{Item: item(keys[4], "new")}))))
	want("new,new,new,new,new")
	check(t, backend.Publish(ctx, "{s}", []byte("news")))
	check(t, backend.Delete(ctx, keys))
	want(",,,,")
}

func TestInvalidationFinishesOnThePrimaryWithoutAReplica(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	open := func(options rediskv.Options) *versioned.Store {
		backend, err := rediskv.New(client, options)
		if err != nil {
			t.Fatal(err)
		}
		store, err := versioned.NewStoreOn(backend, versioned.Options{Timeout: time.Minute})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = store.Close() })
		return store
	}
	writer, waiter := open(rediskv.Options{Timeout: time.Minute}), open(rediskv.Options{WaitReplicas: 1, Timeout: time.Second})
	var names []string
	var entries []tagevict.Entry
	for i := range 600 {
		names = append(names, strconv.Itoa(i))
		entries = append(entries, tagevict.Entry{Key: names[i], Tags: names[i : i+1]})
	}
	for _, req := range []internal.Change{{Keys: names}, {Tags: names}} {
		if err := writer.SetMany(t.Context(), entries); err != nil {
			t.Fatal(err)
		}
		_, err := waiter.Backend().Invalidate(t.Context(), req)
		if left, _ := writer.GetMany(t.Context(), names...); len(left) > 0 || !errors.Is(err, tagevict.ErrIncomplete) {
			t.Errorf("%d entries are left, and the error is %v", len(left), err)
		}
	}
}
