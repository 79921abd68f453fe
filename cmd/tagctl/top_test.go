package main

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/manual"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// visit is a process that reads a key three times and purges its tag. It returns its log.
func visit(t *testing.T, client rueidis.Client, options tagset.Options) string {
	t.Helper()
	var log strings.Builder
	options.Logger = slog.New(slog.NewTextHandler(&log, nil))
	s, err := tagset.New(t.Context(), client, options)
	if err != nil {
		t.Fatal(err)
	}
	cache, _ := tagevict.New[string](s, tagevict.Options{Name: "products", Logger: options.Logger})
	for range 3 {
		if _, err := cache.GetOrLoad(t.Context(), "k", func(_ context.Context, fill *tagevict.Fill) (string, error) {
			fill.Tag("product:1")
			return "v", nil
		}); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := cache.Purge(t.Context(), "product:1"); err != nil && !options.ReadOnly {
		t.Fatal(err)
	}
	_, _ = cache.Close(), s.Close()
	return log.String()
}

func TestTopSumsTheProcessesThatMayWrite(t *testing.T) {
	t.Parallel()
	for _, kind := range serverKinds {
		t.Run(kind.name, func(t *testing.T) {
			server := kind.shared(t)
			c := newCLI(t, server.Addr)
			for _, options := range []tagset.Options{{Actor: "a"}, {Actor: "b"}, {ReadOnly: true}} {
				options.Namespace = c.namespace
				if log := visit(t, server.Client(t), options); strings.Contains(log, "report") {
					t.Error(log)
				}
			}
			got := runJSON[topJSON](c, "top", "--once")
			for i := range got.Caches {
				got.Caches[i].LoadTime = 0
			}
			if text := fmt.Sprint(got.Caches, got.Tags, got.Rollbacks); text != "[{products 4 0 2 2 0 0 0 map[] 0 0}] [{product:1 2 2 true [a b]}] []" {
				t.Errorf("got %+v", got)
			}
		})
	}
}

func TestTopWorksUnderTheDocumentedACLAndShowsARollback(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	rule, _ := manual.ACL(t)
	c := &cli{t, "redis://shop:PASSWORD@" + server.Addr, "shop"}
	visit(t, server.Restrict(t, rule), tagset.Options{Namespace: "shop"})
	server.Nodes[0].Do(t, "SAVE")
	server.Nodes[0].Restart(t)
	visit(t, server.Restrict(t, rule), tagset.Options{Namespace: "shop"})

	if got := runJSON[topJSON](c, "top"); len(got.Caches) != 1 || got.Caches[0].Hits != 4 || len(got.Rollbacks) != 1 {
		t.Errorf("got %+v", got)
	}
	if view := c.run("top"); !strings.Contains(view, "ROLLBACKS  1") || !strings.Contains(view, "restarted") {
		t.Errorf("top printed:\n%s", view)
	}
	c.fails(statusNotFound, []string{"top", "-n", "shpo", "--url", server.Addr}, "shpo")
}
