//go:build unix

package main

import (
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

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
	psql := startPostgres(t)
	manual, err := os.ReadFile("../../docs/purging.md")
	if err != nil {
		t.Fatal(err)
	}
	trigger := regexp.MustCompile("(?s)```sql\n(.*?)```").FindSubmatch(manual)[1]
	rules := regexp.MustCompile("(?s)### Rules.*?```json\n(.*?)```").FindSubmatch(manual)[1]
	rulesFile := filepath.Join(t.TempDir(), "rules.json")
	if err := os.WriteFile(rulesFile, rules, 0o600); err != nil {
		t.Fatal(err)
	}
	// The application's role may write products and nothing else.
	psql(pgNetStandIn + "create table products (id bigint primary key, name text, category_id int);" + string(trigger) +
		"create role app; grant all on products to app;")

	// As a float, the first ID would turn into the second.
	const product, neighbour = "product:9007199254740993", "product:9007199254740992"
	cache := newServiceCache(t, redisKind.shared(t), product, neighbour, "category:7", "category:8", "category:null", "category:")
	sidecar := startServe(t, cache.cli, serveTestToken, "--rules", rulesFile)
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

// startPostgres starts a server that listens only on a socket in its own folder,
// and returns a way to run SQL on it.
func startPostgres(t *testing.T) (psql func(sql string) string) {
	t.Helper()
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if len(found) == 0 {
		testserver.Missing(t, "PostgreSQL (Debian's package postgresql)")
	}
	// Not t.TempDir: another user must reach it, and a socket's path must be short.
	dir, err := os.MkdirTemp("/tmp", "tagevict-pg-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	credential := postgresCredential(t, dir)
	command := func(program string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(filepath.Dir(found[len(found)-1]), program), args...)
		cmd.Dir, cmd.Env = dir, []string{"PGHOST=" + dir, "PGDATA=" + dir + "/data", "PGUSER=postgres", "PGCLIENTENCODING=UTF8"}
		if testserver.DieWithParent(cmd); cmd.SysProcAttr == nil {
			cmd.SysProcAttr = &syscall.SysProcAttr{}
		}
		cmd.SysProcAttr.Credential = credential
		return cmd
	}
	if out, err := command("initdb", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync").CombinedOutput(); err != nil {
		t.Fatalf("initdb: %v: %s", err, out)
	}
	server := startDaemon(t, command("postgres", "-k", dir, "-h", "", "-F", "-c", "shared_buffers=8MB"))
	t.Cleanup(func() { server.stop(syscall.SIGINT) })
	server.await(&server.stderr, "ready to accept connections")

	return func(sql string) string {
		t.Helper()
		cmd := command("psql", "--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--set", "ON_ERROR_STOP=1")
		cmd.Stdin = strings.NewReader(sql)
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("psql: %v: %s", err, out)
		}
		return string(out)
	}
}

// postgresCredential gives dir to an unprivileged user if we are root, as whom
// PostgreSQL refuses to run.
func postgresCredential(t *testing.T, dir string) *syscall.Credential {
	t.Helper()
	if os.Geteuid() != 0 {
		return nil
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		t.Fatal(err)
	}
	uid, _ := strconv.Atoi(nobody.Uid)
	gid, _ := strconv.Atoi(nobody.Gid)
	if err := os.Chown(dir, uid, gid); err != nil {
		t.Fatal(err)
	}
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}
