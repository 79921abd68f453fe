package main

import (
	"bufio"
	"go/build"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// shopVariable makes the test binary run the shop's own main.
const shopVariable = "TAGEVICT_TEST_SHOP"

func TestMain(m *testing.M) {
	if os.Getenv(shopVariable) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

// instance is a shop in a process of its own.
type instance struct {
	*testing.T
	url string
}

// start runs a shop until the test ends. It must then stop cleanly.
func start(t *testing.T, args ...string) instance {
	cmd := exec.Command(os.Args[0], append(args, "-listen", "127.0.0.1:0")...)
	cmd.Env, cmd.Stderr = append(os.Environ(), shopVariable+"=1"), os.Stderr
	testserver.DieWithParent(cmd)
	output, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if cmd.Process.Signal(os.Interrupt) != nil { // as on Windows
			_ = cmd.Process.Kill()
			_ = cmd.Wait()
		} else if err := cmd.Wait(); err != nil {
			t.Errorf("the shop ended with %v", err)
		}
	})
	line, err := bufio.NewReader(output).ReadString('\n')
	if err != nil {
		t.Fatal(err)
	}
	return instance{t, strings.TrimSpace(line[strings.Index(line, "http"):])}
}

type page struct {
	status int
	hit    bool
	body   string
}

// do posts the form if there is one.
func (i instance) do(path, form string) page {
	i.Helper()
	method := http.MethodGet
	if form != "" {
		method = http.MethodPost
	}
	r, err := http.NewRequestWithContext(i.Context(), method, i.url+path, strings.NewReader(form))
	if err != nil {
		i.Fatal(err)
	}
	r.Host, r.Close = "shop.example", true // as behind one load balancer
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	res, err := http.DefaultTransport.RoundTrip(r)
	if err != nil {
		i.Fatal(err)
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil {
		i.Fatal(err)
	}
	return page{res.StatusCode, res.Header.Get("Cache-Status") == "tagevict; hit", string(body)}
}

func TestPriceChangeReachesExactlyItsPagesOnBothInstances(t *testing.T) {
	t.Parallel()
	redisURL := "redis://" + testserver.Redis(t).Addr
	a, b := start(t, "-redis", redisURL), start(t, "-redis", redisURL)
	affected := []string{"/", "/categories/kitchen", "/products/1"}
	others := []string{"/categories/garden", "/products/2", "/products/3"}
	before := map[string]string{}
	for _, path := range append(affected, others...) {
		first := a.do(path, "")
		before[path] = first.body
		for _, i := range []instance{b, a} {
			if p := i.do(path, ""); first.hit || first.status != http.StatusOK || !p.hit || p.body != first.body {
				t.Fatalf("%s: got %+v and then %+v", path, first, p)
			}
		}
	}

	if p := a.do("/products/1/price", "cents=1999"); p.status != http.StatusSeeOther {
		t.Fatalf("got %+v", p)
	}
	for _, path := range affected {
		want := strings.Replace(before[path], "$39.00", "$19.99", 1)
		if p := a.do(path, ""); p.body != want || want == before[path] {
			t.Errorf("%s on the instance that took the change: %+v", path, p)
		}
		testserver.Eventually(t, path+" has changed on the other instance", func() bool { return b.do(path, "").body == want })
	}
	for _, path := range others {
		for _, i := range []instance{a, b} {
			if p := i.do(path, ""); !p.hit || p.body != before[path] {
				t.Errorf("%s: got %+v", path, p)
			}
		}
	}
}

func TestAnUpdateInPsqlReachesBothInstances(t *testing.T) {
	t.Parallel()
	url := testserver.Postgres(t).Database(t)
	args := []string{"-redis", "redis://" + testserver.Redis(t).Addr, "-postgres", url}
	a, b := start(t, args...), start(t, args...)
	await := func(path, text string) {
		t.Helper()
		for _, i := range []instance{a, b} {
			testserver.Eventually(t, path+" is cached with "+text, func() bool {
				p := i.do(path, "")
				return p.hit && strings.Contains(p.body, text)
			})
		}
	}
	testserver.Eventually(t, "the first rows are purged", func() bool { return testserver.SQL(t, url, "select count(*) from tagevict.outbox") == "0" })
	await("/", "$39.00")
	await("/categories/garden", "Spade")
	testserver.SQL(t, url, "update products set cents = 999, category = 'garden' where id = '1'")
	await("/", "$9.99")
	await("/categories/garden", "Kettle")

	if p := a.do("/products/1/price", "cents=5"); p.status != http.StatusSeeOther || !strings.Contains(a.do("/", "").body, "$0.05") {
		t.Errorf("the instance does not read its own write: %+v", p)
	}
	if p := a.do("/products/9/price", "cents=5"); p.status != http.StatusNotFound {
		t.Errorf("got %+v", p)
	}
}

func TestShopRunsOnTheEmbeddedServer(t *testing.T) {
	t.Parallel()
	i := start(t)
	for _, c := range []struct {
		path, form string
		status     int
		text       string
	}{
		{"/products/4", "", 200, "$14.75"},
		{"/products/4/price", "cents=5", 303, ""},
		{"/products/4/price", "cents=-5", 400, "whole number"},
		{"/products/4", "", 200, "$0.05"},
		{"/products/9/price", "cents=5", 404, ""},
		{"/products/9", "", 404, ""},
		{"/products/" + strings.Repeat("9", 5000), "", 404, ""},
		{"/categories/none", "", 404, ""},
	} {
		if p := i.do(c.path, c.form); p.status != c.status || !strings.Contains(p.body, c.text) {
			t.Errorf("%.40s %s: got %+v", c.path, c.form, p)
		}
	}
}

func TestBadURLIsRefusedWithoutItsPassword(t *testing.T) {
	for _, c := range []config{{redisURL: "redis://user:secret@%zz"}, {postgresURL: "postgres://user:secret@%zz"}} {
		c.listen = "127.0.0.1:0"
		if err := run(t.Context(), c, io.Discard); err == nil || strings.Contains(err.Error(), "secret") {
			t.Error(err)
		}
	}
}

func TestShopUsesOnlyThePublicAPI(t *testing.T) {
	pkg, err := build.ImportDir(".", 0)
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range pkg.Imports {
		if strings.Contains(path, "/internal/") {
			t.Errorf("imports %s", path)
		}
	}
}
