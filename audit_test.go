package tagevict_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// auditLog is a store that adds up the reports of audits.
type auditLog struct {
	*spy
	mu    sync.Mutex
	total contract.Report

	written atomic.Int64 // when every entry is said to have been written, if not 0
}

func (l *auditLog) Backend() contract.Backend { return auditBackend{l.spy.Backend(), l} }

type auditBackend struct {
	contract.Backend
	log *auditLog
}

func (b auditBackend) Lookup(ctx context.Context, q contract.Query) ([]contract.Found, error) {
	found, err := b.Backend.Lookup(ctx, q)
	if written := b.log.written.Load(); err == nil && written != 0 {
		found[0].Written = time.Unix(written, 0)
	}
	return found, err
}

func (b auditBackend) Report(_ context.Context, report contract.Report) error {
	l := b.log
	l.mu.Lock()
	defer l.mu.Unlock()
	report.Checked += l.total.Checked
	report.Unstable += l.total.Unstable
	report.Findings = append(l.total.Findings, report.Findings...)
	l.total = report
	return nil
}

// after waits until the audits under way have ended, and sums them up.
func (l *auditLog) after() string {
	time.Sleep(10 * time.Second)
	l.mu.Lock()
	defer l.mu.Unlock()
	return fmt.Sprintf("%d checked, %d stale, %d unstable", l.total.Checked, len(l.total.Findings), l.total.Unstable)
}

func audited[T any](w world, options tagevict.Options) (*tagevict.Cache[T], *auditLog) {
	log := &auditLog{spy: w.store()}
	if options.Logger = w.logger(); options.AuditRate == 0 {
		options.AuditRate = 1
	}
	return open[T](w, log, options), log
}

func TestAuditRemovesAndReportsAStaleEntry(t *testing.T) {
	for _, memory := range []int64{0, 1 << 20} {
		for _, batch := range []bool{false, true} {
			staged(t, func(w world) {
				reader := sdkmetric.NewManualReader()
				c, log := audited[product](w, tagevict.Options{Name: "shop", Prefix: "p:", MemoryBytes: memory, MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))})
				var reason string
				log.On("invalidate", func(ctx context.Context) error { reason = telemetry.Reason(ctx); return nil })
				get := func(row product, tags ...string) product {
					if batch {
						values, err := c.GetOrLoadMany(w.Context(), []string{"k"}, func(_ context.Context, _ []string, fills map[string]*tagevict.Fill) (map[string]product, error) {
							fills["k"].Tag(tags...)
							return map[string]product{"k": row}, nil
						})
						check(w, err)
						return values["k"]
					}
					value, err := c.GetOrLoad(w.Context(), "k", func(_ context.Context, fill *tagevict.Fill) (product, error) {
						fill.Tag(tags...)
						return row, nil
					})
					check(w, err)
					return value
				}
				old, current := product{"secret", 1111.5}, product{"secret", 2222.5}
				get(old, "a")
				get(old, "a")
				equal(w, "of a fresh entry", log.after(), "1 checked, 0 stale, 0 unstable")
				equal(w, "the hit that is audited", get(current, "a", "b"), old)
				equal(w, "of a stale entry", log.after(), "2 checked, 1 stale, 0 unstable")
				f := log.total.Findings[0]
				equal(w, "finding", fmt.Sprintln(log.total.Cache, f.Key, f.Tags, f.LoadedTags, f.Fields), "shop p:k [a] [a b] [Price]\n")
				equal(w, "reason", reason, "audit: stale entry in cache shop")
				equal(w, "log lines", w.log.count("found a stale entry"), 1)
				equal(w, "log lines with a value", w.log.count("secret")+w.log.count("1111")+w.log.count("2222"), 0)
				equal(w, "the next read", get(current), current)
				equal(w, "metric", counters(w, reader)["tagevict.cache.audits name=shop,result=stale,type=tagevict_test.product"], 1)
			})
		}
	}
}

func TestAuditBlamesOnlyAnEntryThatStaysDifferent(t *testing.T) {
	var n atomic.Int64
	for name, tc := range map[string]struct {
		load loader
		then func(w world, c *cache) // two seconds after the hit
		want string
	}{
		"purge on its way": {gives("new"), func(w world, c *cache) { purge(w, c, "t") }, "1 checked, 0 stale, 0 unstable"},
		"entry replaced":   {gives("new"), func(w world, c *cache) { check(w, c.Set(w.Context(), "k", "newer", 0, "t")) }, "1 checked, 0 stale, 0 unstable"},
		"row deleted":      {fails(tagevict.ErrNotFound), nil, "1 checked, 1 stale, 0 unstable"},
		"counter":          {func(context.Context, *tagevict.Fill) (string, error) { return fmt.Sprint(n.Add(1)), nil }, nil, "1 checked, 0 stale, 1 unstable"},
		"clock in seconds": {func(context.Context, *tagevict.Fill) (string, error) { return fmt.Sprint(time.Now().Unix()), nil }, nil, "1 checked, 0 stale, 1 unstable"},
		"loader fails":     {fails(errSource), nil, "0 checked, 0 stale, 0 unstable"},
		"loader declines":  {declines("new"), nil, "0 checked, 0 stale, 0 unstable"},
		"loader panics":    {nil, nil, "0 checked, 0 stale, 0 unstable"},
	} {
		for _, memory := range []int64{0, 1 << 20} {
			t.Run(name, func(t *testing.T) {
				staged(t, func(w world) {
					c, log := audited[string](w, tagevict.Options{MemoryBytes: memory, MaxLoads: 1})
					loads(w, c, "k", gives("old", "t"), "old")
					loads(w, c, "k", tc.load, "old")
					if time.Sleep(2 * time.Second); tc.then != nil {
						tc.then(w, c)
					}
					equal(w, "audit", log.after(), tc.want)
					if tc.then == nil {
						equal(w, "the entry was removed", peek(w, c, "k") == nothing, strings.Contains(tc.want, "1 stale"))
					}
					loads(w, c, "the slot is free", gives("v"), "v")
				})
			})
		}
	}
}

// A row that changes back and forth can differ from a new entry with the old value,
// whose purge is still on its way.
func TestAuditDoesNotBlameALaterEntryWithTheSameValue(t *testing.T) {
	staged(t, func(w world) {
		c, store := audited[string](w, tagevict.Options{})
		store.written.Store(1)
		loads(w, c, "k", gives("off", "t"), "off")
		loads(w, c, "k", gives("on", "t"), "off")
		time.Sleep(2 * time.Second)
		purge(w, c, "t")
		store.written.Add(2)
		loads(w, c, "k", gives("off", "t"), "off")
		equal(w, "audit", store.after(), "1 checked, 0 stale, 0 unstable")
	})
}

func TestAuditOfAPageFindsTheStaleEntryInIt(t *testing.T) {
	staged(t, func(w world) {
		store := w.store()
		pages := open[string](w, store, tagevict.Options{AuditRate: 1, MaxLoads: 1})
		parts := open[string](w, store, tagevict.Options{AuditRate: 1e-12, MaxLoads: 1, Logger: w.logger()})
		for _, price := range []string{"old", "new"} {
			loads(w, pages, "page", reads(parts, "list", reads(parts, "product", gives(price))), "<<old>>")
		}
		time.Sleep(time.Minute)
		equal(w, "findings of the product", w.log.count("key=product"), 1)
		holds(w, pages, "page", nothing)
	})
}

func TestAuditsOfEntriesThatReadEachOtherEnd(t *testing.T) {
	staged(t, func(w world) {
		c, log := audited[string](w, tagevict.Options{})
		check(w, c.Set(w.Context(), "0", "v", 0))
		check(w, c.Set(w.Context(), "1", "v", 0))
		var load [2]loader
		for i := range load {
			load[i] = func(ctx context.Context, _ *tagevict.Fill) (string, error) {
				time.Sleep(time.Second)
				return c.GetOrLoad(ctx, fmt.Sprint(1-i), load[1-i])
			}
		}
		loads(w, c, "0", load[0], "v")
		equal(w, "audit", log.after(), "4 checked, 0 stale, 0 unstable")
	})
}

func TestAuditDropsACopyThatOnlyTheTierHas(t *testing.T) {
	staged(t, func(w world) {
		c, log := audited[string](w, tagevict.Options{MemoryBytes: 1 << 20, DisableBus: true})
		other, _ := w.process(tagevict.Options{})
		loads(w, c, "k", gives("old", "t"), "old")
		purge(w, other, "t")
		loads(w, c, "k", gives("new"), "old")
		equal(w, "audit", log.after(), "1 checked, 0 stale, 0 unstable")
		holds(w, c, "k", nothing)
	})
}

func TestAuditIsNotMisledByACallerThatChangesItsValue(t *testing.T) {
	staged(t, func(w world) {
		c, log := audited[[]byte](w, tagevict.Options{})
		for range 2 {
			value, err := c.GetOrLoad(w.Context(), "k", func(context.Context, *tagevict.Fill) ([]byte, error) { return []byte("v"), nil })
			check(w, err)
			value[0]++
		}
		log.Drain()
		equal(w, "audit", log.after(), "1 checked, 0 stale, 0 unstable")
		equal(w, "store calls of the audit", log.Drain(), "")
	})
}

func TestAuditIsBoundedAndHoldsUpNoCaller(t *testing.T) {
	for maxLoads, want := range map[int]int{0: 4, 2: 2} {
		staged(t, func(w world) {
			c, log := audited[string](w, tagevict.Options{MaxLoads: maxLoads})
			g, start := newGate(), time.Now()
			for i := range 300 {
				check(w, c.Set(w.Context(), fmt.Sprint(i), "v", 0))
				loads(w, c, fmt.Sprint(i), g.before(gives("v")), "v")
			}
			synctest.Wait()
			equal(w, "time spent waiting", time.Since(start), 0)
			equal(w, "loaders at once", int(g.entered.Load()), want)
			g.open()
			time.Sleep(100 * time.Millisecond)
			check(w, c.Close())
			equal(w, "reported by Close", log.total.Checked, 256)
		})
	}
}

func TestAuditChecksItsShareOfHits(t *testing.T) {
	staged(t, func(w world) {
		c, log := audited[string](w, tagevict.Options{AuditRate: 0.1, MemoryBytes: 1 << 20})
		for range 5000 {
			loads(w, c, "k", gives("v"), "v")
			synctest.Wait()
		}
		if log.after(); log.total.Checked < 350 || log.total.Checked > 650 { // seven standard deviations
			w.Fatalf("%d of 5,000 hits were checked", log.total.Checked)
		}
	})
}

func TestAuditTakesAlongThePagesBuiltFromAStaleEntry(t *testing.T) {
	staged(t, func(w world) {
		prices, log := audited[string](w, tagevict.Options{Prefix: "price:"})
		pages := open[string](w, log, tiered)
		price := func(value string) loader { return reads(pages, "tax", gives(value, "tax")) }
		loads(w, pages, "page", reads(prices, "k", price("old")), "<<old>>")
		loads(w, prices, "k", ignoring(price("old")), "<old>")
		equal(w, "audit", log.after(), "1 checked, 1 stale, 0 unstable")
		f := log.total.Findings[0]
		equal(w, "the finding's tags", fmt.Sprint(f.Tags, f.LoadedTags), "[tax] [tax]")
		holds(w, pages, "page", nothing)
	})
}
