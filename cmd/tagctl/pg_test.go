package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func rulesFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "rules.json")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestFromInstallToUninstallOfAnOutbox(t *testing.T) {
	t.Parallel()
	postgres := testserver.Postgres(t)
	url := strings.Replace(postgres.Database(t), "@", ":hunter2@", 1)
	sql := func(script string) { t.Helper(); testserver.SQL(t, url, script) }
	sql("create table products (id int, price int); insert into products values (1), (2), (3); create table logs ()")
	cache := newServiceCache(t, redisKind.shared(t), "product:1", "product:2", "product:3")
	pg := func(args ...string) []string { return append([]string{"pg", "--database", url}, args...) }
	expect := func(args []string, status int, parts ...string) {
		t.Helper()
		got := cache.try("", args...)
		for _, part := range parts {
			if all := got.stdout + got.stderr; got.status != status || !strings.Contains(all, part) || strings.Contains(all, "hunter2") {
				t.Errorf("tagctl %q: got %+v; want status %d and %q", args, got, status, part)
			}
		}
	}
	install := pg("install", "--rules", rulesFile(t, `{"tables":{"products":["product:{id}"]}}`))

	expect(pg("status"), statusNotFound, "there is no outbox in "+postgres.Addr+"/db1")
	expect([]string{"pg", "status", "--database", "postgres://db1:hunter2@" + postgres.Addr + "/typo"}, statusFailed, `/typo: FATAL: database "typo" does not exist`)
	expect([]string{"serve", "--listen", "0", "--database", url}, statusNotFound, "tagctl pg install")
	expect(pg("install", "--rules", rulesFile(t, `{"tables":{"products":["product:${sku}"]}}`)), statusUsage, `no column "sku"`, "a $ before a column")
	sql(cache.run(append(install, "--print")...))
	expect(install, statusDone, "with 1 rule")
	expect(pg("status"), statusDone, "0 tags", "none has run yet", "all in place", "No rule", "public.logs")
	expect(pg("install"), statusUsage, "--auto, --rules FILE or both")

	// A change waits for the relay, and meanwhile is not to be lost.
	sql("update products set price = 1 where id = 1")
	expect(pg("status"), statusFailed, "1 tag, the oldest from", "no relay is running")
	expect(pg("uninstall"), statusUsage, "1 waiting tag", "--yes")
	expect(pg("wait", "--limit", "50ms"), statusFailed, "still waiting after 50ms")
	sidecar := startServe(t, cache.cli, "", "--database", url)
	cache.awaitOnly("product:2", "product:3")
	testserver.Eventually(t, "the history names the origin", func() bool { return strings.Contains(cache.run("history", "--json"), `"reason":"outbox"`) })
	sidecar.expect(serveHookPath, `{"tags":[]}`, http.StatusNotFound, "")

	awaitHealth := func(status int, part string) {
		t.Helper()
		testserver.Eventually(t, "/healthz has "+part, func() bool {
			got, body := sidecar.request(http.MethodGet, "/healthz", nil, "")
			return got == status && strings.Contains(body, part)
		})
	}
	postgres.Kill()
	awaitHealth(http.StatusServiceUnavailable, `{"failing":["outbox"]`)
	expect(pg("status"), statusFailed, postgres.Addr+"/db1", "refused")
	if err := postgres.Start(); err != nil {
		t.Fatal(err)
	}
	sql("delete from products where id = 2")
	cache.awaitOnly("product:3")
	awaitHealth(http.StatusOK, `"outbox":{"backlog":0,"oldest_age_ms":0,`)
	sidecar.expect("/metrics", "", http.StatusOK, "\ntagevict_outbox_oldest_age_seconds ")

	sql("alter table products rename id to sku")
	awaitHealth(http.StatusServiceUnavailable, `{"table":"public.products","problem":"its column id was renamed to sku","minor":false}`)
	expect(pg("status"), statusFailed, "public.products: its column id was renamed to sku")
	sql("alter table products rename sku to id")
	expect(append(install, "--auto", "--json"), statusDone, `"installed":true`)
	expect(pg("status", "--json"), statusDone, `"uncovered":[]`)
	expect(install, statusDone, "with 1 rule")
	expect(pg("wait"), statusDone, "is purged")
	if status := sidecar.stop(syscall.SIGTERM); status != 0 || strings.Contains(sidecar.stdout.String()+sidecar.stderr.String(), "hunter2") {
		t.Errorf("serve ended with status %d, or printed the password", status)
	}

	sql("delete from tagevict.outbox; update tagevict.state set relay_seen = now() - interval '1 hour'")
	expect(pg("status"), statusFailed, "stopped, last seen 1h0m", "no relay is running")
	sql("update tagevict.state set relay_seen = now(); select tagevict.purge('a', 'b'); update tagevict.outbox set added = now() - interval '2 min'")
	var status outboxJSON
	got := cache.try("", pg("status", "--json")...)
	if err := json.Unmarshal([]byte(got.stdout), &status); err != nil || status.Backlog != 2 || status.OldestAgeMs < 120_000 || !strings.Contains(got.stderr, "has waited") {
		t.Errorf("got %+v", got)
	}
	expect(pg("uninstall", "--yes"), statusDone, "Removed the outbox")
	expect(pg("status"), statusNotFound, "there is no outbox")
}

func TestABadDatabaseURLIsRefusedWithoutItsPassword(t *testing.T) {
	t.Parallel()
	c := newCLI(t, miniKind.shared(t).Addr)
	c.fails(statusUsage, []string{"pg", "status"}, "--database URL or TAGCTL_DATABASE_URL")
	c.fails(statusUsage, []string{"serve", "--listen", "0", "--database", ""}, "--database URL")
	closed := fmt.Sprint("127.0.0.1:", testserver.FreePort())
	for _, url := range []string{"postgres://app:hunter2%zz@" + closed + "/shop", "postgres://" + closed + "/hunter2@db/shop", "hunter2"} {
		if line := c.fails(statusUsage, []string{"pg", "status", "--database", url}, "URL is not valid"); strings.Contains(line, "hunter2") {
			t.Errorf("got %s", line)
		}
	}
}

func TestServeTakesSoftPurgesAndBodiesUpToItsLimit(t *testing.T) {
	t.Parallel()
	cache := newServiceCache(t, redisKind.shared(t), "a", "b")
	sidecar := startServe(t, cache.cli, serveTestToken, "--max-body-bytes", "3000000")
	sidecar.expect(serveHookPath, `{"tags":["a"],"soft":"1h"}`, http.StatusOK, `"tags":1`)
	sidecar.expect(serveHookPath, `{"tags":["b"]}`+strings.Repeat(" ", 2<<20), http.StatusOK, `"deleted":1`)
	if a := cache.run("inspect", "a"); !strings.Contains(a, "soft-purged") || cache.try("", "inspect", "b").status != statusNotFound {
		t.Errorf("b is left, or a is not marked:\n%s", a)
	}
}
