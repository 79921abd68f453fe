package cache

import (
	"context"
	"errors"
	"log/slog"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict/internal/kvstore"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

// Package tagevict tests what users call. These tests are for what only this module does.

type fixture struct {
	*testing.T
	cache *Cache
	log   *strings.Builder
}

func staged(t *testing.T, storeOptions store.Options, options Options, test func(f fixture)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		f := fixture{T: t, log: &strings.Builder{}}
		f.check(storeOptions.Complete())
		s := store.NewClient(kvstore.New(kv.NewMemory(kv.MemoryOptions{}), storeOptions), storeOptions.Telemetry("lazy"))
		defer s.Close()
		options.Logger = slog.New(slog.NewTextHandler(f.log, nil))
		ignoreCase := func(a, b any) ([]string, bool) { return []string{"body"}, !strings.EqualFold(a.(string), b.(string)) }
		var err error
		f.cache, err = New(s, Format{Type: reflect.TypeFor[string](), Differ: ignoreCase}, options)
		f.check(err)
		defer f.cache.Close()
		test(f)
	})
}

func (f fixture) check(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f fixture) expect(what string, ok bool) {
	f.Helper()
	if !ok {
		f.Fatalf("not so: %s", what)
	}
}

func (f fixture) acquire(policy Policy) (Hit, *Load) {
	hit, load, err := f.cache.Acquire(f.Context(), "k", policy)
	if err != nil {
		f.Error(err)
	}
	return hit, load
}

func (f fixture) load() *Load {
	_, load := f.acquire(Policy{})
	return load
}

type loaderFunc func(*Load)

func (f loaderFunc) Run(load *Load) { f(load) }

func gives(value string) Loader {
	return loaderFunc(func(load *Load) { _ = load.Commit(value, nil) })
}

func TestHowALoadEndsDecidesHowManyWaitersLoad(t *testing.T) {
	for want, end := range []func(*Load){gives("v").Run, (*Load).Abandon, (*Load).Skip} {
		staged(t, store.Options{}, Options{}, func(f fixture) {
			load, granted := f.load(), make(chan *Load, 2)
			for range 2 {
				go func() {
					if load := f.load(); load != nil {
						granted <- load
					}
				}()
			}
			synctest.Wait()
			end(load)
			load.Abandon()
			synctest.Wait()
			f.expect("none loads after Commit, one after Abandon and both after Skip", len(granted) == want)
			f.expect("Cacheable says whether it was stored", load.Fill().Cacheable() == (want == 0))
			f.expect("the context lives on, without its Fill", load.Context().Err() == nil && ActiveFill(load.Context()) == nil)
			for range want {
				gives("v").Run(<-granted)
			}
		})
	}
}

func TestAcquireWaitsNoLongerThanMaxWait(t *testing.T) {
	staged(t, store.Options{}, Options{}, func(f fixture) {
		defer f.load().Abandon()
		start := time.Now()
		_, _, err := f.cache.Acquire(f.Context(), "k", Policy{MaxWait: time.Second})
		f.expect("it gives up after a second", errors.Is(err, context.DeadlineExceeded) && time.Since(start) == time.Second)
	})
}

func TestCallerDecidesAboutAStaleEntryAndRefreshesIt(t *testing.T) {
	staged(t, store.Options{}, Options{TTL: time.Minute}, func(f fixture) {
		load := f.load()
		load.Fill().SetGrace(time.Hour)
		f.check(load.Commit("old", nil))
		time.Sleep(3 * time.Minute)
		within := func(window time.Duration) Policy {
			return Policy{ServeStale: func(_ any, _ bool, overdue time.Duration) bool { return overdue < window }}
		}
		_, load = f.acquire(within(time.Minute))
		load.Abandon()
		hit, _ := f.acquire(within(time.Hour))
		f.expect("the hit is stale", hit == Hit{"old", true, true})
		value, entry, _ := f.cache.Peek(f.Context(), "k")
		f.expect("Peek finds it", value == "old" && entry.Overdue == 2*time.Minute)

		job := f.cache.FollowUp(f.Context(), "k", hit)
		f.expect("there is one refresh at a time", f.cache.FollowUp(f.Context(), "k", hit) == nil)
		<-job(gives("new"))
		hit, _ = f.acquire(within(time.Hour))
		f.expect("the hit is fresh", hit == Hit{Value: "new"})
	})
}

func TestAuditComparesWithTheFormatsDiffer(t *testing.T) {
	staged(t, store.Options{}, Options{AuditRate: 1}, func(f fixture) {
		f.check(f.load().Commit("page", nil))
		hit, _ := f.acquire(Policy{})
		for _, current := range []string{"PAGE", "another"} {
			<-f.cache.FollowUp(f.Context(), "k", hit)(gives(current))
			_, _, kept := f.cache.Peek(f.Context(), "k")
			f.expect("only a page that differs is removed", kept == (current == "PAGE"))
		}
		f.expect("the finding has its fields", strings.Contains(f.log.String(), "fields=[body]"))
	})
}

func TestCodeInsideALoaderCanKeepItsValueOutOfTheStore(t *testing.T) {
	for name, tc := range map[string]struct {
		restrict func(*Fill, string)
		ttl      time.Duration
		stored   bool
	}{
		"refused":         {(*Fill).Refuse, time.Minute, false},
		"without its TTL": {(*Fill).RequireTTL, 0, false},
		"with its TTL":    {(*Fill).RequireTTL, time.Minute, true},
	} {
		staged(t, store.Options{}, Options{TTL: time.Hour}, func(f fixture) {
			for _, key := range []string{"a", "b"} {
				err := f.cache.GetOrLoadMany(f.Context(), []string{key}, loaderFunc(func(load *Load) {
					_, fills := load.Batch()
					tc.restrict(ActiveFill(load.Context()), "the reason")
					fills[0].SetTTL(tc.ttl)
					load.CommitMany(func(string) (any, bool) { return "v", true }, nil)
				}), func(string, any) {})
				f.check(err)
				_, _, stored := f.cache.Peek(f.Context(), key)
				f.expect(name, stored == tc.stored)
			}
			f.expect(name+": the reason is logged once", tc.stored || strings.Count(f.log.String(), "the reason") == 1)
		})
	}
}

func TestFillKnowsItsStoresHoldOff(t *testing.T) {
	staged(t, store.Options{HoldOff: time.Second}, Options{}, func(f fixture) {
		load := f.load()
		defer load.Abandon()
		f.expect("in a loader", ActiveFill(load.Context()).HoldOff() == time.Second)
		f.expect("elsewhere", ActiveFill(f.Context()).HoldOff() == 0)
	})
}
