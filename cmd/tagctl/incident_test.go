package main

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/testing/manual"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// buildForgetfulShop builds docs/shop with every hit audited, and without the
// line that tags a product.
func buildForgetfulShop(t *testing.T) (binary string) {
	dir, overlay := t.TempDir(), map[string]string{}
	write := func(name string, data []byte) string {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
		return filepath.Join(dir, name)
	}
	for name, edit := range map[string][2]string{
		"database.go": {`tagevict.FillFrom(ctx).Tag("product:" + id)`, ""},
		"main.go":     {`Prefix: "product:",`, `Prefix: "product:", AuditRate: 1,`},
	} {
		source := manual.Read(t, "docs/shop/"+name)
		if !strings.Contains(source, edit[0]) {
			t.Fatalf("docs/shop/%s has no %s", name, edit[0])
		}
		overlay[filepath.Join(manual.Root(t), "docs", "shop", name)] = write(name, []byte(strings.Replace(source, edit[0], edit[1], 1)))
	}
	config, _ := json.Marshal(map[string]map[string]string{"Replace": overlay})
	binary = filepath.Join(dir, "shop")
	build := exec.CommandContext(t.Context(), "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-overlay", write("overlay.json", config), "-o", binary, "./docs/shop")
	build.Dir = manual.Root(t)
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return binary
}

// This follows the runbook in docs/operations.md.
func TestTagctlLeadsFromAStalePageToTheKeyAtFault(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	command := exec.Command(buildForgetfulShop(t), "-listen", "127.0.0.1:0", "-redis", "redis://"+server.Addr)
	testserver.DieWithParent(command)
	shop := startDaemon(t, command)
	shop.await(&shop.stdout, "\n")
	site := regexp.MustCompile(`http://\S+`).FindString(shop.stdout.String())
	body := func(response *http.Response, err error) string {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		text, _ := io.ReadAll(response.Body)
		return string(text)
	}
	visit := func(path string) string { return body(http.Get(site + path)) } //nolint:bodyclose // body closes it
	c := &cli{t, server.Addr, "shop"}

	visit("/products/1")
	visit("/products/2")
	c.run("audit")
	body(http.PostForm(site+"/products/1/price", map[string][]string{"cents": {"1999"}})) //nolint:bodyclose // body closes it
	if page := visit("/products/1"); !strings.Contains(page, "$39.00") {
		t.Fatalf("the page is not stale:\n%s", page)
	}
	visit("/categories/kitchen") // other visitors' pages read the products

	// The page is cached, and lacks the tag.
	page := runJSON[struct {
		inspected
		WrittenAt int64 `json:"written_at_ms"`
	}](c, "inspect", "--page", site+"/products/1")
	if page.Status != http.StatusOK || slices.Contains(page.Tags, "product:1") {
		t.Fatalf("inspect: %+v", page)
	}

	// The tag was purged after the page was written, and that removed nothing.
	var purges []recordJSON
	testserver.Eventually(t, "the purge is in the history", func() bool {
		purges = runJSON[[]recordJSON](c, "history", "product:1")
		return len(purges) > 0
	})
	if p := purges[0]; len(purges) != 1 || p.Deleted != 0 || !p.Finished || p.PurgedAt < page.WrittenAt || !strings.HasPrefix(p.By, "shop@") {
		t.Fatalf("history: %+v", purges)
	}

	// The audit names the entry that the page was built from, and the purge.
	var got outcome
	testserver.Eventually(t, "the audit has a finding", func() bool {
		time.Sleep(200 * time.Millisecond)
		got = c.try("", "audit", "--json")
		return got.status != statusDone
	})
	var audit auditJSON
	if err := json.Unmarshal([]byte(got.stdout), &audit); err != nil || got.status != statusFailed || audit.Stale != 1 || len(audit.Findings) != 1 {
		t.Fatalf("audit: %+v, %v", got, err)
	}
	if f := audit.Findings[0]; f.Key != "product:1" || len(f.Tags) != 0 || !slices.Equal(f.Fields, []string{"Cents"}) ||
		len(f.EmptyPurges) != 1 || !slices.Equal(f.EmptyPurges[0].Tags, []string{"product:1"}) {
		t.Errorf("audit: %s", got.stdout)
	}
	text := c.try("", "audit").stdout
	if !regexp.MustCompile(`(?s)Stale key +product:1\n.*Removed nothing +purge of product:1 at`).MatchString(text) {
		t.Errorf("audit:\n%s", text)
	}

	c.run("delete", "product:1", page.Key, "--reason", "missing tag")
	testserver.Eventually(t, "the page is fresh", func() bool { return strings.Contains(visit("/products/1"), "$19.99") })
}
