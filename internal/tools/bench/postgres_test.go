//go:build unix

package bench

import (
	"context"
	"encoding/binary"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/rueidis"
	"github.com/redis/rueidis/rueidisaside"
	"golang.org/x/sync/singleflight"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

const (
	schema = `
		create table products (id int primary key, name text, version bigint);
		create table reviews (product_id int, stars int, body text);
		insert into products select id, 'Kettle ' || id, 0 from generate_series(0, 19999) id;
		insert into reviews select id, 1 + n % 5, md5(id || ':' || n) || md5(n::text) from products, generate_series(1, 20) n;
		create index on reviews (product_id);
		analyze`

	// A page has about 2 KB, and starts with its product's version.
	pageQuery = `
		select int8send(version) || convert_to(json_build_object('name', name, 'reviews', (
			select json_agg(json_build_object('stars', stars, 'body', body)) from reviews where product_id = id))::text, 'UTF8')
		from products where id = $1`
)

func withSingleflight(recipe store) service {
	var flights singleflight.Group
	s := withRecipe(ctx, recipe)
	s.read = func(key string, id int, load func() []byte) []byte {
		value, ok, err := recipe.Get(ctx, key)
		if check(err); ok {
			return value
		}
		shared, err, _ := flights.Do(key, func() (any, error) {
			value := load()
			return value, recipe.Set(ctx, key, value, ttl, tags(id)...)
		})
		return must(shared, err).([]byte)
	}
	return s
}

// withAside has no tags, so its writer deletes the one key that it knows to be outdated.
func (r rig) withAside() service {
	client := must(rueidisaside.NewClient(rueidisaside.ClientOption{ClientOption: rueidis.ClientOption{InitAddress: []string{r.server.Addr}}}))
	r.Cleanup(client.Close)
	return service{
		read: func(key string, _ int, load func() []byte) []byte {
			return []byte(must(client.Get(ctx, ttl, key, func(context.Context, string) (string, error) { return rueidis.BinaryString(load()), nil })))
		},
		purge: func(id int) (int, error) { return 0, client.Del(ctx, name("k", id)) },
	}
}

// BenchmarkPostgres is the service with a real database, where a write is an UPDATE and then
// a purge. A read is stale if it lacks a write that had returned before it began.
func BenchmarkPostgres(b *testing.B) {
	const callers, calls, memory = 64, 40_000, 128 << 20
	r, url := newRig(b, testserver.Redis(b)), testserver.Postgres(b).Database(b)
	testserver.SQL(b, url, schema)
	config := must(pgxpool.ParseConfig(url))
	config.MaxConns = 16
	pool := must(pgxpool.NewWithConfig(ctx, config))
	defer pool.Close()

	// One contestant's writes purge no other's entries, so each is held only to its own.
	type contestant struct {
		name string
		service
		written        [pages]atomic.Int64
		queries, stale atomic.Int64
		rates          []float64
		latencies      []time.Duration
	}
	all := []*contestant{
		{name: "ours", service: withCache(ctx, r.cache(tagevict.Options{}))},
		{name: "ours-tier", service: withCache(ctx, r.cache(tagevict.Options{MemoryBytes: memory}))},
		{name: "ours-shared-tier", service: withCache(ctx, r.cache(tagevict.Options{MemoryBytes: memory, ShareValues: true}))},
		{name: "singleflight", service: withSingleflight(r.recipe("recipe:"))},
		{name: "DoCache", service: r.withDoCache(ctx)},
		{name: "rueidisaside", service: r.withAside()},
	}
	read := func(c *contestant, id int) {
		written := c.written[id].Load()
		value := c.read(name("k", id), id, func() (value []byte) {
			c.queries.Add(1)
			check(pool.QueryRow(ctx, pageQuery, id).Scan(&value))
			return value
		})
		if int64(binary.BigEndian.Uint64(value)) < written {
			c.stale.Add(1)
		}
	}
	write := func(c *contestant, id int) {
		var version int64
		check(pool.QueryRow(ctx, "update products set version = version + 1 where id = $1 returning version", id).Scan(&version))
		must(c.purge(id))
		for seen := c.written[id].Load(); seen < version && !c.written[id].CompareAndSwap(seen, version); {
			seen = c.written[id].Load()
		}
	}
	for _, c := range all {
		parallel(32, 0, pages, func(id int) { read(c, id) })
		c.queries.Store(0)
	}
	drawn := drawPages(1_000_000)
	for round := 0; b.Loop(); round++ {
		for turn := range all {
			c, latencies := all[(turn+round)%len(all)], make([]time.Duration, calls)
			took := parallel(callers, round*calls, calls, func(i int) {
				start := time.Now()
				if id := drawn[i%len(drawn)]; i%writeEvery == 0 {
					write(c, id)
				} else {
					read(c, id)
				}
				latencies[i%calls] = time.Since(start)
			})
			c.rates, c.latencies = append(c.rates, calls/took.Seconds()), append(c.latencies, latencies...)
		}
	}
	for _, c := range all {
		perMillion := 1e6 / float64(len(c.latencies))
		b.Logf("%-17s %7.0f calls/s   p99 %5.1f ms   in a million calls: %6.0f queries, %5.0f stale reads", c.name,
			quantile(c.rates, 0.5), millis(quantile(c.latencies, 0.99)), float64(c.queries.Load())*perMillion, float64(c.stale.Load())*perMillion)
	}
}
