package main

import (
	"regexp"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestExplainShowsAQuerysTagsOrWhyItIsNotCached(t *testing.T) {
	t.Parallel()
	url := testserver.Postgres(t).Database(t)
	testserver.SQL(t, url, "create table products (id int primary key, cents int, views int); insert into products values (1, 5)")
	cache := newServiceCache(t, redisKind.shared(t))
	databaseID := regexp.MustCompile(`pg:[0-9a-f]{6}`)
	expect := func(status int, want string, args ...string) {
		t.Helper()
		got := cache.try("", append([]string{"pg", "explain", "--database", url}, args...)...)
		if all := databaseID.ReplaceAllString(got.stdout+got.stderr, "pg:ID"); got.status != status || !strings.Contains(all, want) {
			t.Errorf("explain %q: got %+v; want status %d and %q", args, got, status, want)
		}
	}
	const price = "select cents from products where id = $1"

	expect(statusDone, `Not cached: the database has no "tagctl pg install --auto".`, price, "1")
	cache.run("pg", "install", "--auto", "--database", url)
	expect(statusDone, "pg:ID\npg:ID:products:all\npg:ID:products:id=7/cents\npg:ID:products:id=7:rows\n", price, "007")
	expect(statusDone, `{"tags":["pg:ID","pg:ID:products:all","pg:ID:products:id=-1","pg:ID:products:id=2"],"cacheable":true,"reason":""}`,
		"--json", "--", "select * from products where id = any($1) and cents > $2", "{-1,2}", "-1")
	expect(statusDone, `{"tags":[],"cacheable":false,"reason":"it calls random, which is volatile"}`, "--json", "select random()")
	expect(statusDone, "Not cached: it reads the clock", "select now()")
	expect(statusDone, "Not cached: it writes", "delete from products")
	expect(statusDone, "Not cached: it writes", "with d as (delete from products) select")
	expect(statusUsage, "takes 1 argument", price)
	expect(statusUsage, "one statement", "select 1; delete from products")
	expect(statusUsage, "one statement", "")
	expect(statusUsage, `relation "missing" does not exist`, "table missing")
	expect(statusUsage, "invalid input syntax", "select 'x'::int")
	if rows := testserver.SQL(t, url, "select count(*) from products"); rows != "1" {
		t.Errorf("explain ran a statement, and left %s rows", rows)
	}
}
