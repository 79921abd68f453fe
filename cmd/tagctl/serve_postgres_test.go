package main

import (
	"encoding/json"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/manual"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// pgNetStandIn keeps requests in a table, as pg_net does, but never sends them.
const pgNetStandIn = `
create schema net;
create table net.requests (id serial, url text, headers jsonb, body jsonb);
create function net.http_post(url text, body jsonb default '{}', params jsonb default '{}',
  headers jsonb default '{}', timeout_milliseconds int default 1000) returns bigint
language sql as 'insert into net.requests (url, headers, body) values (url, headers, body) returning id::bigint';
`

func TestPostgresTriggerPurgesTheRightEntries(t *testing.T) {
	t.Parallel()
	url := testserver.Postgres(t).Database(t)
	psql := func(sql string) string { return testserver.SQL(t, url, sql) }
	trigger := manual.Read(t, "docs/webhook.sql")
	rules := regexp.MustCompile("(?s)```json\n(.*?)```").FindStringSubmatch(manual.Read(t, "docs/postgres.md"))[1]
	// The application's role may write products and nothing else. The table is
	// partitioned, and the rules name only the parent.
	psql(pgNetStandIn + `
		create table products (id bigint primary key, name text, category_id int) partition by hash (id);
		create table products_0 partition of products for values with (modulus 1, remainder 0);` + trigger +
		"create role app; grant app to current_user; grant all on products to app;")

	// As a float, the first ID would turn into the second.
	const product, neighbour = "product:9007199254740993", "product:9007199254740992"
	cache := newServiceCache(t, redisKind.shared(t), product, neighbour, "category:7", "category:8", "category:null", "category:")
	sidecar := startServe(t, cache.cli, serveTestToken, "--rules", rulesFile(t, rules))
	for _, step := range []struct {
		sql    string
		purged []string
	}{
		{`insert into products values (9007199254740993, 'O''Brien''s "thé"', 7)`, []string{product, "category:7"}},
		{"update products set category_id = 8", []string{product, "category:7", "category:8"}},
		{"begin; delete from products; rollback", nil},
		{"update products set category_id = null", []string{product, "category:8"}},
		{"delete from products", []string{product}},
	} {
		cache.fill()
		stored := psql("set role app;" + step.sql + "; reset role; delete from net.requests returning to_jsonb(requests)")
		for line := range strings.Lines(stored) {
			var request struct {
				Headers map[string]string
				Body    json.RawMessage
			}
			if err := json.Unmarshal([]byte(line), &request); err != nil {
				t.Fatalf("%s: %v", line, err)
			}
			if status, answer := sidecar.request(http.MethodPost, serveHookPath, request.Headers, string(request.Body)); status != http.StatusOK {
				t.Errorf("%s: %d %s", request.Body, status, answer)
			}
		}
		want := slices.DeleteFunc(slices.Clone(cache.keys), func(key string) bool { return slices.Contains(step.purged, key) })
		if left := cache.cached(); !slices.Equal(left, want) {
			t.Errorf("after %s the cache holds %q, want %q", step.sql, left, want)
		}
	}
}
