package main

import (
	"bytes"
	"encoding/json"
	"maps"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tagevict/tagevict/tagset"
)

type goPackage struct {
	ImportPath    string
	Imports, Deps []string
	listing       string // what go list printed for it
}

func standardLibrary(t *testing.T) (packages []goPackage) {
	listing, err := exec.Command("go", "list", "-json", "std").Output()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	for decoder := json.NewDecoder(bytes.NewReader(listing)); decoder.More(); {
		var raw json.RawMessage
		var p goPackage
		if err := decoder.Decode(&raw); err != nil || json.Unmarshal(raw, &p) != nil {
			t.Fatalf("go list printed something else than packages: %v", err)
		}
		p.listing = string(raw)
		packages = append(packages, p)
	}
	return packages
}

// dependants walks the direct imports backwards. The tags come from Deps, so the
// two do not share a mistake.
func dependants(packages []goPackage, of string) map[string]bool {
	found := map[string]bool{}
	for queue := []string{of}; len(queue) > 0; queue = queue[1:] {
		for _, p := range packages {
			if !found[p.ImportPath] && slices.Contains(p.Imports, queue[0]) {
				found[p.ImportPath], queue = true, append(queue, p.ImportPath)
			}
		}
	}
	return found
}

func TestPurgingAStandardPackageRemovesExactlyItsDependants(t *testing.T) {
	t.Parallel()
	server := redisKind.shared(t)
	c, packages := newCLI(t, server.Addr), standardLibrary(t)
	var file bytes.Buffer
	want := map[string]string{}
	for _, p := range packages {
		want[p.ImportPath] = p.listing
		if err := json.NewEncoder(&file).Encode(map[string]any{"key": p.ImportPath, "value": p.listing, "tags": p.Deps, "ttl": "1h"}); err != nil {
			t.Fatal(err)
		}
	}
	all := slices.Collect(maps.Keys(want))
	c.pipe(file.String(), "load", "-")
	store, err := tagset.New(t.Context(), server.Client(t), tagset.Options{Namespace: c.namespace})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()

	// Callers at the same time share scripts, and each entry counts for one of them.
	together := []string{"go/types", "go/ast", "go/parser", "text/template", "html", "archive/tar", "database/sql", "image", "image/color", "testing", "log/slog"}
	var removed atomic.Int64
	var wg sync.WaitGroup
	for _, tag := range together {
		for name := range dependants(packages, tag) {
			delete(want, name)
		}
		wg.Go(func() {
			n, err := store.Purge(t.Context(), tag)
			if removed.Add(int64(n)); err != nil {
				t.Error(err)
			}
		})
	}
	if wg.Wait(); removed.Load() == 0 || int(removed.Load()) != len(all)-len(want) {
		t.Errorf("the purges of %q removed %d, want %d", together, removed.Load(), len(all)-len(want))
	}

	for _, tag := range []string{"net/http", "encoding/json", "net", "go/token", "fmt", "unicode/utf8"} {
		var doomed []string
		for name := range dependants(packages, tag) {
			if _, cached := want[name]; cached {
				doomed = append(doomed, name)
				delete(want, name)
			}
		}
		slices.Sort(doomed)
		if listed := strings.Fields(c.run("keys", tag)); len(doomed) == 0 || !slices.Equal(listed, doomed) {
			t.Errorf("keys %s: got %q, want %q", tag, listed, doomed)
		}
		if got := c.purge(tag); got != len(doomed) {
			t.Errorf("purge %s deleted %d, want %d", tag, got, len(doomed))
		}
		left, err := store.GetMany(t.Context(), all...)
		if err != nil || !maps.EqualFunc(left, want, func(got []byte, want string) bool { return string(got) == want }) {
			t.Fatalf("after %s: %d entries are left, want %d with their values unchanged; %v", tag, len(left), len(want), err)
		}
	}
	if got := c.run("get", "unicode/utf8"); len(want) < 20 || got != want["unicode/utf8"] {
		t.Errorf("%d entries are left, and unicode/utf8 reads %q", len(want), got)
	}
}
