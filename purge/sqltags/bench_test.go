package sqltags_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/sqlcache"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/purge/sqltags"
)

func withoutTracer(config *pgxpool.Config) { config.ConnConfig.Tracer = nil }

// BenchmarkLoad times a query by primary key over loopback, alone and after the
// Tracer's work. It also reports that work by itself, and as a share of the query.
func BenchmarkLoad(b *testing.B) {
	const sql = "select name, discount from users where id = $1"
	f := newFixture(b, sqlcache.ShopSchema)
	conn, err := pgx.Connect(b.Context(), f.URL)
	sqlcache.Check(b, err)
	defer conn.Close(b.Context())
	query := func(ctx context.Context, b *testing.B, id int) {
		var name string
		var discount int
		sqlcache.Check(b, conn.QueryRow(ctx, sql, id).Scan(&name, &discount))
	}
	trace := func(b *testing.B, tracer *sqltags.Tracer, id int) (context.Context, time.Duration) {
		ctx, fill := tagevict.WithFill(b.Context())
		data, start := pgx.TraceQueryStartData{SQL: sql, Args: []any{id}}, time.Now()
		tracer.TraceQueryStart(ctx, conn, data)
		took := time.Since(start)
		if !fill.Cacheable() {
			b.Fatal("not cacheable")
		}
		return ctx, took
	}

	b.Run("untraced", func(b *testing.B) {
		for i := 0; b.Loop(); i++ {
			query(b.Context(), b, 1+i%20)
		}
	})
	b.Run("traced", func(b *testing.B) {
		tracer := sqltags.NewTracer(sqltags.Options{})
		trace(b, tracer, 1)
		var tracing time.Duration
		for i := 0; b.Loop(); i++ {
			ctx, took := trace(b, tracer, 1+i%20)
			tracing += took
			query(ctx, b, 1+i%20)
		}
		b.ReportMetric(float64(tracing.Nanoseconds())/float64(b.N), "tracer-ns/op")
		b.ReportMetric(100*tracing.Seconds()/(b.Elapsed()-tracing).Seconds(), "%-of-query")
	})
	b.Run("first analysis", func(b *testing.B) {
		for b.Loop() {
			trace(b, sqltags.NewTracer(sqltags.Options{}), 1)
		}
	})
}

// BenchmarkSingleRowUpdates reports the rate of updates from 8 clients under --auto,
// as a share of the rate without triggers. No relay runs: it is not on the writers' path.
func BenchmarkSingleRowUpdates(b *testing.B) {
	const clients, updatesEach = 8, 200
	server := testserver.Postgres(b, "-c", "fsync=on")
	for _, synchronous := range []string{"on", "off"} {
		b.Run("synchronous_commit="+synchronous, func(b *testing.B) {
			var pools [2]*pgxpool.Pool
			for i := range pools {
				pools[i] = sqlcache.Connect(b, server.Database(b), func(config *pgxpool.Config) {
					withoutTracer(config)
					config.MaxConns, config.ConnConfig.RuntimeParams["synchronous_commit"] = clients, synchronous
				})
				_, err := pools[i].Exec(b.Context(), sqlcache.ShopSchema)
				sqlcache.Check(b, err)
			}
			sqlcache.Check(b, outbox.Install(b.Context(), pools[1], nil, outbox.Auto()))
			update := func(pool *pgxpool.Pool) time.Duration {
				start := time.Now()
				var all sync.WaitGroup
				for client := range clients {
					all.Go(func() {
						for i := range updatesEach {
							if _, err := pool.Exec(b.Context(), "update variants set cents = cents + 1 where id = $1", 1+client*100+i%100); err != nil {
								b.Error(err)
							}
						}
					})
				}
				all.Wait()
				return time.Since(start)
			}
			update(pools[0])
			update(pools[1])
			var plain, auto time.Duration
			for b.Loop() {
				plain, auto = plain+update(pools[0]), auto+update(pools[1])
			}
			b.ReportMetric(plain.Seconds()/auto.Seconds(), "of-plain-rate")
		})
	}
}

// strategy is one way to tag the shop. tags is nil for tags from SQL.
type strategy struct {
	name  string
	rules outbox.Rules
	tags  func(read sqlcache.ShopRead, tenant int) []string
}

var shopTables = strings.Fields("tenants users categories brands products variants reviews orders order_items")

func wholeTableTags() strategy {
	rules := outbox.Rules{}
	for _, table := range shopTables {
		rules[table] = []string{table}
	}
	return strategy{"whole tables", rules, func(read sqlcache.ShopRead, _ int) []string {
		words := strings.Fields(read.SQL)
		return slices.DeleteFunc(slices.Clone(shopTables), func(table string) bool { return !slices.Contains(words, table) })
	}}
}

// handWrittenTags are the narrowest that rules allow without a stale read. They use
// what the schema does not say: that no row refers to another tenant's.
func handWrittenTags() strategy {
	rules := outbox.Rules{
		"tenants":     {"tenant:{id}"},
		"users":       {"user:{id}", "tenant:{tenant_id}:users", "{ignore {last_seen}}"},
		"categories":  {"tenant:{tenant_id}:categories"},
		"brands":      {"tenant:{tenant_id}:brands"},
		"products":    {"product:{id}", "tenant:{tenant_id}:products", "{ignore {views}}"},
		"variants":    {"product:{product_id}:variants", "tenant:{product_id.tenant_id}:variants"},
		"reviews":     {"product:{product_id}:reviews"},
		"orders":      {"user:{user_id}:orders", "tenant:{tenant_id}:orders"},
		"order_items": {"user:{order_id.user_id}:orders", "tenant:{order_id.tenant_id}:orders"},
	}
	const list = "tenant:T:products tenant:T:variants tenant:T:brands tenant:T:categories"
	templates := map[string]string{
		"product":  "product:N tenant:T tenant:T:brands tenant:T:categories",
		"variants": "product:N:variants",
		"reviews":  "product:N:reviews tenant:T:users",
		"list":     list,
		"count":    list,
		"nav":      "tenant:T:categories tenant:T:products",
		"orders":   "user:N:orders tenant:T:products",
		"user":     "user:N",
		"stats":    "tenant:T:orders tenant:T:variants tenant:T:products",
	}
	return strategy{"by hand", rules, func(read sqlcache.ShopRead, tenant int) []string {
		fill := strings.NewReplacer("T", fmt.Sprint(tenant), "N", fmt.Sprint(read.Args[len(read.Args)-1]))
		return strings.Fields(fill.Replace(templates[read.Name]))
	}}
}

// BenchmarkShopHitRate runs the same 10,000 reads under each strategy, with a write
// after every 20, and compares each read with the database. Run it with -benchtime 1x.
func BenchmarkShopHitRate(b *testing.B) {
	const reads, readsPerWrite = 10_000, 20
	queries, _ := sqlcache.Shop(b)
	for _, s := range []strategy{{name: "from SQL"}, wholeTableTags(), handWrittenTags()} {
		b.Run(s.name, func(b *testing.B) {
			f := sqlcache.New(b, postgres(b).Database(b), sqlcache.ShopSchema, sqlcache.Options{Rules: s.rules, Manual: s.tags != nil})
			pool := f.Pool
			if s.tags != nil {
				pool = sqlcache.Connect(b, f.URL, withoutTracer)
			}
			random, hits := rand.New(rand.NewPCG(1, 0)), 0
			popular := rand.NewZipf(random, 1.2, 1, 199)
			for b.Loop() {
				for i := range reads {
					v := visit{random, 1 + random.IntN(2), int(popular.Uint64())}
					if i%readsPerWrite == 0 {
						f.Write(v.write())
					}
					read := v.read(queries)
					hit := f.Compare(read.Key, func(ctx context.Context) (string, error) {
						if s.tags != nil {
							tagevict.FillFrom(ctx).Tag(s.tags(read, v.tenant)...)
						}
						return sqlcache.Query(pool, read.SQL, read.Args...)(ctx)
					})
					if hit {
						hits++
					}
				}
			}
			b.ReportMetric(100*float64(hits)/float64(reads*b.N), "%-hits")
		})
	}
}

// visit is someone at one of a tenant's products.
type visit struct {
	*rand.Rand
	tenant, rank int
}

func (v visit) product() int { return (v.tenant-1)*200 + 1 + v.rank }
func (v visit) user() int    { return (v.tenant-1)*10 + 1 + v.IntN(10) }

func (v visit) read(queries []sqlcache.ShopRead) sqlcache.ShopRead {
	mix := strings.Fields("product product product variants variants reviews reviews list list count nav orders user stats")
	name := mix[v.IntN(len(mix))]
	read := queries[slices.IndexFunc(queries, func(read sqlcache.ShopRead) bool { return read.Name == name })]
	switch name {
	case "product":
		read.Args = []any{v.tenant, v.product()}
	case "variants", "reviews":
		read.Args = []any{v.product()}
	case "list", "count":
		read.Args = []any{v.tenant, (v.tenant-1)*5 + 1 + v.IntN(3), 0, v.IntN(2) == 0}
	case "orders", "user":
		read.Args = []any{v.user()}
	default:
		read.Args = []any{v.tenant}
	}
	read.Key = fmt.Sprint(name, read.Args)
	return read
}

func (v visit) write() string {
	user, variant := v.user(), 2*v.product()
	switch n := v.IntN(100); {
	case n < 35:
		return fmt.Sprint("update products set views = views + 1 where id = ", v.product())
	case n < 55:
		return fmt.Sprint("update users set last_seen = now() where id = ", user)
	case n < 75:
		return fmt.Sprintf(`with o as (insert into orders (tenant_id, user_id) values (%d, %d) returning id)
			insert into order_items select id, %d, 1, 1000 from o; update variants set stock = stock - 1 where id = %[3]d`, v.tenant, user, variant)
	case n < 85:
		return fmt.Sprintf("insert into reviews (product_id, user_id, stars) values (%d, %d, 4)", v.product(), user)
	case n < 95:
		return fmt.Sprint("update variants set cents = cents + 1 where id = ", variant)
	case n < 99:
		return fmt.Sprint("update products set name = name || '!' where id = ", v.product())
	}
	return fmt.Sprint("update brands set name = name || '!' where id = ", 3*v.tenant)
}
