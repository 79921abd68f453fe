package tagevict_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
)

type product struct {
	Name  string
	Price float64
}

func rawHit(w world, store tagevict.Store, key string) contract.Found {
	w.Helper()
	found, err := store.Backend().Lookup(w.Context(), contract.Query{Keys: []string{key}, Details: true})
	check(w, err)
	return found[0]
}

// setRaw writes an entry as a store or tagctl does, without a shape.
func setRaw(w world, store tagevict.Store, key, value string) {
	w.Helper()
	_, err := store.Backend().Write(w.Context(), []tagevict.Entry{{Key: key, Value: []byte(value)}})
	check(w, err)
}

func TestMissIsThreeStoreCallsAndHitIsOne(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		loads(w, c, "k", gives("first", "t"), "first")
		equal(w, "calls of a miss", store.Drain(), "read acquire write")
		loads(w, c, "k", gives("second"), "first")
		equal(w, "calls of a hit", store.Drain(), "read")
		purge(w, c, "t")
		loads(w, c, "k", gives(""), "")
		holds(w, c, "k", "")
		check(w, c.Delete(w.Context(), "k"))
		holds(w, c, "k", nothing)
	})
}

type hexCodec struct{}

func (hexCodec) Encode(n int64) ([]byte, error)    { return strconv.AppendInt(nil, n, 16), nil }
func (hexCodec) Decode(data []byte) (int64, error) { return strconv.ParseInt(string(data), 16, 64) }

func TestValuesAreStoredRawOrAsJSONOrByTheCodec(t *testing.T) {
	staged(t, func(w world) {
		ctx, store := w.Context(), w.store()
		custom, err := tagevict.NewWithCodec(store, hexCodec{}, tagevict.Options{})
		check(w, err)
		defer custom.Close()
		products := open[product](w, store, tagevict.Options{})
		check(w, open[string](w, store, tagevict.Options{}).Set(ctx, "string", "a\xff\"", 0))
		check(w, open[[]byte](w, store, tagevict.Options{}).Set(ctx, "bytes", []byte{0, 0xff}, 0))
		check(w, products.Set(ctx, "json", product{"tea", 2.5}, 0))
		check(w, custom.Set(ctx, "custom", 255, 0))
		for key, want := range map[string]string{"string": "a\xff\"", "bytes": "\x00\xff", "json": `{"Name":"tea","Price":2.5}`, "custom": "ff"} {
			equal(w, key, string(rawHit(w, store, key).Value), want)
		}
		p, _, err := products.Get(ctx, "json")
		check(w, err)
		equal(w, "decoded JSON", p, product{"tea", 2.5})
		n, _, err := custom.Get(ctx, "custom")
		check(w, err)
		equal(w, "decoded by the codec", n, 255)
	})
}

func TestValueThatNoLongerDecodesIsALoggedMissAndIsReplaced(t *testing.T) {
	staged(t, func(w world) {
		store := w.store()
		setRaw(w, store, "k", `{"Name":"half","Price":"free"}`)
		products := open[product](w, store, tagevict.Options{Logger: w.logger()})
		p, ok, err := products.Get(w.Context(), "k")
		if ok || err != nil || p != (product{}) {
			w.Fatalf("Get = %v, %v, %v, want a clean miss", p, ok, err)
		}
		equal(w, "log lines", w.log.count("does not decode"), 1)
		start := time.Now()
		_, err = products.GetOrLoad(w.Context(), "k", func(context.Context, *tagevict.Fill) (product, error) { return product{Name: "new"}, nil })
		check(w, err)
		equal(w, "time spent waiting", time.Since(start), 0)
		equal(w, "entry", string(rawHit(w, store, "k").Value), `{"Name":"new","Price":0}`)
	})
}

func TestPrefixesKeepKeysApartAndShareTags(t *testing.T) {
	for _, memory := range []int64{0, 1 << 20} {
		staged(t, func(w world) {
			store := w.store()
			a := open[string](w, store, tagevict.Options{Prefix: "a:", MemoryBytes: memory})
			b := open[string](w, store, tagevict.Options{Prefix: "b:", MemoryBytes: memory})
			loads(w, a, "k", gives("of a", "t"), "of a")
			loads(w, b, "k", gives("of b", "t"), "of b")
			equal(w, "stored value", string(rawHit(w, store, "a:k").Value), "of a")
			check(w, a.Delete(w.Context(), "k"))
			holds(w, a, "k", nothing)
			holds(w, b, "k", "of b")
			purge(w, a, "t")
			holds(w, b, "k", nothing)
		})
	}
}

func TestTTLComesFromTheLoaderThenTheCacheThenTheStore(t *testing.T) {
	for _, tc := range []struct {
		cache, notFound, fill time.Duration
		err                   error
		want                  time.Duration
	}{
		{want: 10 * time.Minute},
		{cache: time.Hour, notFound: time.Second, want: time.Hour},
		{cache: time.Hour, fill: time.Second, want: time.Second},
		{cache: time.Hour, fill: tagevict.NoExpiry, want: tagevict.NoExpiry},
		{cache: time.Hour, err: tagevict.ErrNotFound, want: time.Hour},
		{cache: time.Hour, notFound: time.Second, err: tagevict.ErrNotFound, want: time.Second},
		{notFound: time.Second, fill: time.Minute, err: tagevict.ErrNotFound, want: time.Minute},
	} {
		staged(t, func(w world) {
			c, store := w.process(tagevict.Options{TTL: tc.cache, NotFoundTTL: tc.notFound})
			_, err := c.GetOrLoad(w.Context(), "k", func(_ context.Context, fill *tagevict.Fill) (string, error) {
				fill.Tag("t")
				fill.SetTTL(tc.fill)
				return "v", tc.err
			})
			is(w, err, tc.err)
			equal(w, fmt.Sprintf("TTL of %+v", tc), rawHit(w, store, "k").TTL, tc.want)
		})
	}
}

func TestJitterSpreadsTTLsAndNeverLengthensThem(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{TTL: 100 * time.Second, Jitter: 0.2})
		least, most := time.Hour, time.Duration(0)
		for range 200 {
			check(w, c.Set(w.Context(), "k", "v", 0))
			ttl := rawHit(w, store, "k").TTL
			least, most = min(least, ttl), max(most, ttl)
		}
		if least < 80*time.Second || least > 85*time.Second || most < 95*time.Second || most > 100*time.Second {
			w.Fatalf("TTLs range from %v to %v, want about 80 s to 100 s", least, most)
		}
		check(w, c.Set(w.Context(), "k", "v", tagevict.NoExpiry))
		equal(w, "TTL", rawHit(w, store, "k").TTL, tagevict.NoExpiry)
	})
}

func TestNotFoundIsCachedUntilItsTagIsPurged(t *testing.T) {
	for _, memory := range []int64{0, 1 << 20} {
		staged(t, func(w world) {
			c, _ := w.process(tagevict.Options{MemoryBytes: memory})
			for _, load := range []loader{fails(fmt.Errorf("row 7: %w", tagevict.ErrNotFound), "row:7"), gives("too early")} {
				_, err := c.GetOrLoad(w.Context(), "k", load)
				equal(w, "error", err, tagevict.ErrNotFound)
			}
			holds(w, c, "k", nothing)
			purge(w, c, "row:7")
			loads(w, c, "k", gives("created"), "created")
		})
	}
}

func TestNotFoundIsCachedOnlyWithItsOwnTagOrATTL(t *testing.T) {
	for name, tc := range map[string]struct {
		options tagevict.Options
		before  func(context.Context, *cache, *tagevict.Fill)
		cached  bool
	}{
		"early return": {options: tagevict.Options{TTL: time.Hour}, before: func(context.Context, *cache, *tagevict.Fill) {}},
		"nested tag": {before: func(ctx context.Context, c *cache, _ *tagevict.Fill) {
			_, _ = c.GetOrLoad(ctx, "tenant", gives("v", "t"))
		}},
		"tag":         {before: func(_ context.Context, _ *cache, fill *tagevict.Fill) { fill.Tag("t") }, cached: true},
		"TTL":         {before: func(_ context.Context, _ *cache, fill *tagevict.Fill) { fill.SetTTL(time.Minute) }, cached: true},
		"NotFoundTTL": {options: tagevict.Options{NotFoundTTL: time.Minute}, before: func(context.Context, *cache, *tagevict.Fill) {}, cached: true},
	} {
		staged(t, func(w world) {
			c, store := w.process(tc.options)
			_, err := c.GetOrLoad(w.Context(), "k", func(ctx context.Context, fill *tagevict.Fill) (string, error) {
				tc.before(ctx, c, fill)
				return "", tagevict.ErrNotFound
			})
			is(w, err, tagevict.ErrNotFound)
			equal(w, name+" is cached", rawHit(w, store, "k").Hit, tc.cached)
		})
	}
}

func TestDeclinedAndFailedLoadsLeaveNoEntryAndNoLease(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{MemoryBytes: 1 << 20})
		start := time.Now()
		loads(w, c, "k", declines("mine"), "mine")
		begin(w.Context(), c, "k", fails(errSource)).fails(w, errSource)
		loads(w, c, "k", gives("kept"), "kept")
		holds(w, c, "k", "kept")
		equal(w, "time spent waiting", time.Since(start), 0)
	})
}

func TestFillThatCannotBeStoredIsAnInvalidInputError(t *testing.T) {
	many := make([]string, 10_001)
	for i := range many {
		many[i] = strconv.Itoa(i)
	}
	for what, load := range map[string]loader{
		"tag":   gives("v", ""),
		"tags":  gives("v", many...),
		"value": gives(strings.Repeat("v", 32<<20+1)),
		"ttl": func(_ context.Context, fill *tagevict.Fill) (string, error) {
			fill.SetTTL(-time.Second)
			return "v", nil
		},
	} {
		staged(t, func(w world) {
			c, _ := w.process(tagevict.Options{})
			start := time.Now()
			_, err := c.GetOrLoad(w.Context(), "k", load)
			limit, ok := errors.AsType[*tagevict.LimitError](err)
			if !ok || limit.What != what {
				w.Fatalf("got %v, want the limit on %s", err, what)
			}
			loads(w, c, "k", gives("good"), "good")
			equal(w, "time spent waiting", time.Since(start), 0)
		})
	}
	staged(t, func(w world) {
		c := open[float64](w, w.store(), tagevict.Options{})
		_, err := c.GetOrLoad(w.Context(), "k", func(context.Context, *tagevict.Fill) (float64, error) { return math.NaN(), nil })
		is(w, err, tagevict.ErrInvalid)
		is(w, c.Set(w.Context(), "k", math.NaN(), 0), tagevict.ErrInvalid)
	})
}

// everyCall returns the errors of all of a cache's calls that take a key.
func everyCall(ctx context.Context, c *cache, key string) []error {
	_, _, get := c.Get(ctx, key)
	_, load := c.GetOrLoad(ctx, key, gives("v"))
	_, many := c.GetOrLoadMany(ctx, []string{key}, (&batches{}).load)
	return []error{get, load, many, c.Set(ctx, key, "v", 0), c.Delete(ctx, key)}
}

func TestBadKeysAreRefusedBeforeAnythingIsSent(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{Prefix: "p:"})
		for _, key := range []string{"", strings.Repeat("k", 4095)} {
			for _, err := range everyCall(w.Context(), c, key) {
				is(w, err, tagevict.ErrInvalid)
			}
		}
		equal(w, "store calls", store.Drain(), "")
		check(w, errors.Join(everyCall(w.Context(), c, strings.Repeat("k", 4094))...))
	})
}

func TestCallsAfterCloseFail(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{MemoryBytes: 1 << 20, DisableBus: true})
		loads(w, c, "k", gives("v"), "v")
		check(w, c.Close())
		_, err := c.Purge(w.Context(), "t")
		for _, err := range append(everyCall(w.Context(), c, "k"), err) {
			is(w, err, tagevict.ErrClosed)
		}
	})
}

func TestBadOptionsAreNamed(t *testing.T) {
	staged(t, func(w world) {
		store := w.store()
		for name, options := range map[string]tagevict.Options{
			"TTL":                  {TTL: -1},
			"NotFoundTTL":          {NotFoundTTL: -1},
			"Jitter must":          {TTL: time.Hour, Jitter: 1},
			"got NaN":              {TTL: time.Hour, Jitter: math.NaN()},
			"set if Jitter is":     {Jitter: 0.1},
			"StaleWhileRevalidate": {StaleWhileRevalidate: -1},
			"StaleOnError":         {StaleOnError: -1},
			"LeaseTTL":             {LeaseTTL: 5},
			"MemoryBytes":          {MemoryBytes: -1},
			"MaxLoads":             {MaxLoads: -1},
			"AuditRate must":       {AuditRate: 1.5},
			"to 1, got NaN":        {AuditRate: math.NaN()},
			"Name must":            {Name: strings.Repeat("n", 129)},
			"of UTF-8":             {Name: "\xff"},
			"Prefix":               {Prefix: strings.Repeat("p", 4096)},
		} {
			_, err := tagevict.New[string](store, options)
			if !errors.Is(err, tagevict.ErrInvalid) || !strings.Contains(err.Error(), name) {
				w.Errorf("got %v, want invalid input that mentions %q", err, name)
			}
		}
		_, err := tagevict.New[string](nil, tagevict.Options{})
		is(w, err, tagevict.ErrInvalid)
	})
}

func TestManyIsOneReadAndOneLoadOfTheMisses(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		loads(w, c, "b", gives("cached"), "cached")
		store.Drain()
		var b batches
		equal(w, "values", b.get(w, c, "c", "b", "a", "c"), "map[a:A b:cached c:C]")
		equal(w, "store calls", store.Drain(), "read acquire write")
		equal(w, "values", b.get(w, c), "map[]")
		equal(w, "store calls", store.Drain(), "")
		purge(w, c, "a")
		equal(w, "values", b.get(w, c, "c", "b", "a"), "map[a:A b:cached c:C]")
		equal(w, "loads", fmt.Sprint(b.calls), "[c,a a]")
	})
}

func TestManyUsesTheMemoryTier(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{MemoryBytes: 1 << 20})
		b := batches{during: func(_ context.Context, fills map[string]*tagevict.Fill) error {
			fills["none"].Tag("none")
			return nil
		}}
		b.get(w, c, "a", "none")
		store.Drain()
		equal(w, "values", b.get(w, c, "a", "none"), "map[a:A]")
		equal(w, "store calls", store.Drain(), "")
	})
}

func TestManyTreatsEachKeyByItsOwnFill(t *testing.T) {
	staged(t, func(w world) {
		c, store := w.process(tagevict.Options{})
		first := batches{during: func(ctx context.Context, fills map[string]*tagevict.Fill) error {
			tagevict.FillFrom(ctx).Tag("all")
			fills["skipped"].Skip()
			fills["short"].SetTTL(time.Second)
			fills["no-tagged"].Tag("row")
			purge(w, c, "purged")
			return nil
		}}
		keys := []string{"kept", "skipped", "short", "purged", "no-tagged", "no-bare"}
		want := "map[kept:KEPT purged:PURGED short:SHORT skipped:SKIPPED]"
		equal(w, "values", first.get(w, c, keys...), want)
		equal(w, "tags", fmt.Sprint(rawHit(w, store, "kept").Tags), "[all kept]")
		equal(w, "TTL", rawHit(w, store, "short").TTL, time.Second)
		var second batches
		equal(w, "values", second.get(w, c, keys...), want)
		equal(w, "loads", fmt.Sprint(second.calls), "[skipped,purged,no-bare]")
	})
}

func TestFailedBatchCachesNothing(t *testing.T) {
	staged(t, func(w world) {
		c, _ := w.process(tagevict.Options{})
		b := batches{during: func(context.Context, map[string]*tagevict.Fill) error { return errSource }}
		_, err := c.GetOrLoadMany(w.Context(), []string{"a", "b"}, b.load)
		is(w, err, errSource)
		holds(w, c, "a", nothing)
	})
}
