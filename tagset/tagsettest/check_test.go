package tagsettest_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/httpcache"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// expect compares what CheckTags finds with the pairs that are stale, and the needless drops.
func expect(t *testing.T, store *tagsettest.Store, app tagsettest.App, stale, needless string) (errors string) {
	t.Helper()
	r := &recorder{TB: t}
	drops := tagsettest.CheckTags(r, store, app)
	if got := fmt.Sprint(regexp.MustCompile(`"[^"]*" (left "[^"]*"|was never cached|gives a different)`).FindAllString(r.errors, -1)); got != stale {
		t.Errorf("got %s, want %s, in:\n%s", got, stale, r.errors)
	}
	if got := fmt.Sprint(drops); got != needless {
		t.Errorf("the needless drops are %s, want %s", got, needless)
	}
	return r.errors
}

func TestCheckTagsNamesEachStalePairAndEachNeedlessDrop(t *testing.T) {
	store := tagsettest.New(t, tagset.Options{})
	c, prices := newCache[int](t, store), map[string]int{"tea": 1, "coffee": 2}
	price := func(name string) func(context.Context) (int, error) {
		return func(ctx context.Context) (int, error) {
			return c.GetOrLoad(ctx, name, func(_ context.Context, fill *tagevict.Fill) (int, error) {
				if fill.Tag("product:"+name, "catalog"); prices[name] == 0 {
					return 0, tagevict.ErrNotFound
				}
				return prices[name], nil
			})
		}
	}
	count := func(ctx context.Context) (int, error) {
		return c.GetOrLoad(ctx, "count", func(_ context.Context, fill *tagevict.Fill) (int, error) {
			fill.Tag("products")
			return len(prices), nil
		})
	}
	pages, err := httpcache.New(store, httpcache.Options{})
	check(t, err)
	t.Cleanup(func() { _ = pages.Close() })
	site := pages.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		cents, _ := price("tea")(r.Context())
		w.Header().Set("Cache-Control", "s-maxage=60")
		fmt.Fprint(w, cents)
	}))
	page := func(ctx context.Context) ([]byte, error) {
		w := httptest.NewRecorder()
		site.ServeHTTP(w, httptest.NewRequestWithContext(ctx, "GET", "/tea", nil))
		return io.ReadAll(w.Body)
	}
	set := func(name string, cents int, tags ...string) func(context.Context) error {
		return func(ctx context.Context) error {
			prices[name] = cents
			_, err := store.Purge(ctx, tags...)
			return err
		}
	}

	errors := expect(t, store, tagsettest.App{
		Reads: []tagsettest.Read{
			tagsettest.NewRead("page", page), // it refills the entry of the next read
			tagsettest.NewRead("tea", price("tea")),
			tagsettest.NewRead("mate", price("mate")),
			tagsettest.NewRead("count", count),
			tagsettest.NewRead("uncached", func(context.Context) (int, error) { return 0, nil }),
		},
		Writes: []tagsettest.Write{
			tagsettest.NewWrite("exact", set("tea", 3, "product:tea")),
			tagsettest.NewWrite("broad", set("coffee", 4, "catalog", "unused")),
			tagsettest.NewWrite("create", set("mate", 5, "product:mate")),
			tagsettest.NewWrite("forgetful", set("tea", 6)),
			tagsettest.NewWrite("delete a key", func(ctx context.Context) error { return c.Delete(ctx, "count") }),
		},
	}, `["create" left "count" "forgetful" left "page" "forgetful" left "tea" "uncached" was never cached]`,
		"[{broad page [catalog]} {broad tea [catalog]} {broad mate [catalog]} {delete a key count []}]")
	if want := `cached: 2\ncurrent: 3\n tagged: \["products"\]\n purged: \["product:mate"\]`; !regexp.MustCompile(want).MatchString(errors) {
		t.Errorf("want %s in:\n%s", want, errors)
	}
}

func TestCheckTagsWaitsForARealOutbox(t *testing.T) {
	ctx, store := t.Context(), tagsettest.New(t, tagset.Options{})
	pool, err := pgxpool.New(ctx, testserver.Postgres(t).Database(t))
	check(t, err)
	t.Cleanup(pool.Close)
	exec := func(sql string) func(context.Context) error {
		return func(ctx context.Context) error { _, err := pool.Exec(ctx, sql); return err }
	}
	check(t, exec("create table products (id int primary key, cents int)")(ctx))
	check(t, outbox.Install(ctx, pool, outbox.Rules{"products": {"product:{id}"}}))
	check(t, exec("insert into products values (1, 100), (2, 200)")(ctx))
	relay, err := outbox.NewRelay(pool, outbox.Options{Target: store})
	check(t, err)
	t.Cleanup(func() { _ = relay.Close() })

	c := newCache[int](t, store)
	query := func(sql string, tags ...string) func(context.Context) (int, error) {
		return func(ctx context.Context) (int, error) {
			return c.GetOrLoad(ctx, sql, func(ctx context.Context, fill *tagevict.Fill) (n int, err error) {
				fill.Tag(tags...)
				err = pool.QueryRow(ctx, sql).Scan(&n)
				return n, err
			})
		}
	}
	expect(t, store, tagsettest.App{
		Reads: []tagsettest.Read{
			tagsettest.NewRead("price", query("select cents from products where id = 1", "product:1")),
			tagsettest.NewRead("count", query("select count(*) from products", "product:1", "product:2")),
		},
		Writes: []tagsettest.Write{
			tagsettest.NewWrite("reprice", exec("update products set cents = 101 where id = 1")),
			tagsettest.NewWrite("insert", exec("insert into products values (3, 300)")),
			tagsettest.NewWrite("delete", exec("delete from products where id = 2")),
		},
		Drain: relay.Drain,
	}, `["insert" left "count"]`, "[{reprice count [product:1]}]")
}
