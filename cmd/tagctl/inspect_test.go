package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/httpcache"
	"github.com/tagevict/tagevict/versioned"
)

// runJSON runs a tagctl that must succeed, and decodes what it prints.
func runJSON[T any](c *cli, args ...string) (result T) {
	c.t.Helper()
	if err := json.Unmarshal([]byte(c.run(append(args, "--json")...)), &result); err != nil {
		c.t.Fatal(err)
	}
	return result
}

type inspected struct {
	Key        string
	Size       int
	StoredSize int `json:"stored_size"`
	Lazy       bool
	Tags       []string
	Status     int
	Headers    http.Header
	Variants   []inspected
}

func TestInspectFindsAPageAndItsVariants(t *testing.T) {
	t.Parallel()
	server := redisKind.shared(t)
	c, client := newCLI(t, server.Addr), server.Client(t)
	sets, err := tagset.New(t.Context(), client, tagset.Options{Namespace: c.namespace})
	if err != nil {
		t.Fatal(err)
	}
	defer sets.Close()
	lazy, err := versioned.NewStore(t.Context(), client, versioned.Options{Namespace: c.namespace})
	if err != nil {
		t.Fatal(err)
	}
	defer lazy.Close()
	visit := func(store tagevict.Store, prefix, target string, languages ...string) {
		pages, err := httpcache.New(store, httpcache.Options{Prefix: prefix, TTL: time.Hour})
		if err != nil {
			t.Fatal(err)
		}
		defer pages.Close()
		handler := pages.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			language := r.Header.Get("Accept-Language")
			tagevict.FillFrom(r.Context()).Tag("page")
			if w.Header().Set("Content-Language", language); len(languages) > 1 {
				w.Header().Set("Vary", "Accept-Language")
			}
			fmt.Fprint(w, "body in ", language)
		}))
		for _, language := range languages {
			r := httptest.NewRequestWithContext(t.Context(), http.MethodGet, target, nil)
			r.Host = "shop.example"
			r.Header.Set("Accept-Language", language)
			handler.ServeHTTP(httptest.NewRecorder(), r)
		}
	}
	visit(sets, "", "/caf%C3%A9?size=2", "en", "de", "fr")
	visit(sets, "", "/caf%C3%A9?size=3", "it")
	visit(lazy, "other:", "/", "nl")

	got := runJSON[inspected](c, "inspect", "--page", "https://Shop.example/café?size=2#top")
	languages := []string{got.Headers.Get("Content-Language")}
	for _, variant := range got.Variants {
		languages = append(languages, variant.Headers.Get("Content-Language"))
	}
	if slices.Sort(languages[1:]); got.Status != 200 || !slices.Equal(got.Tags, []string{"page"}) || !slices.Equal(languages, []string{"en", "de", "fr"}) {
		t.Errorf("got %+v", got)
	}
	if home := runJSON[inspected](c, "inspect", "--page", "shop.example"); !home.Lazy || !strings.HasPrefix(home.Key, "other:shop.example/#") {
		t.Errorf("the page in the lazy store: %+v", home)
	}
	if text := c.run("inspect", got.Key); !strings.Contains(text, "200 OK") || !strings.Contains(text, "Content-Language: en") {
		t.Errorf("by its key:\n%s", text)
	}
	c.fails(statusNotFound, []string{"inspect", "--page", "http://ann:secret@shop.example/café"}, `"http://shop.example/caf%C3%A9"`, "another query", got.Key)
	c.fails(statusUsage, []string{"inspect", "--page", "/café"}, "with its host")

	if body := c.run("get", "--body", got.Key); body != "body in en" {
		t.Errorf("get --body printed %q", body)
	}
	if raw := c.try("", "get", got.Key); len(raw.stdout) != got.Size || !strings.Contains(raw.stderr, "--body") {
		t.Errorf("get: %+v", raw)
	}

	// A page that is served only while it is refreshed is found too.
	c.run("purge", "page", "--soft", "1h")
	if text := c.run("inspect", "--page", "shop.example/café?size=2"); strings.Count(text, "soft-purged") != 3 {
		t.Errorf("after a soft purge:\n%s", text)
	}
}

func TestSizesOfCompressedEntries(t *testing.T) {
	t.Parallel()
	server := redisKind.shared(t)
	c := newCLI(t, server.Addr)
	store, err := tagset.New(t.Context(), server.Client(t), tagset.Options{Namespace: c.namespace, Compress: true})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	if err := store.Set(t.Context(), "k", make([]byte, 100_000), time.Hour, "t"); err != nil {
		t.Fatal(err)
	}
	entry := runJSON[inspected](c, "inspect", "k")
	if entry.Size != 100_000 || entry.StoredSize < 1 || entry.StoredSize > 1000 {
		t.Errorf("inspect: %+v", entry)
	}
	if tags := runJSON[[]tagSize](c, "tags", "--sort", "bytes"); len(tags) != 1 || *tags[0].Bytes != int64(entry.StoredSize) {
		t.Errorf("tags: %+v", tags)
	}
	if stats := runJSON[statsResult](c, "stats"); stats.ValueBytes != 100_000 || stats.StoredBytes != int64(entry.StoredSize) {
		t.Errorf("stats: %+v", stats)
	}
}

func TestKeyTagsAreShownAsKeysOrNotAtAll(t *testing.T) {
	t.Parallel()
	service := newServiceCache(t, redisKind.shared(t))
	cache, err := tagevict.New[string](service.store, tagevict.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer cache.Close()
	_, err = cache.GetOrLoad(t.Context(), "page", func(ctx context.Context, _ *tagevict.Fill) (string, error) {
		return cache.GetOrLoad(ctx, "part", func(_ context.Context, fill *tagevict.Fill) (string, error) {
			fill.Tag("t")
			return "v", nil
		})
	})
	if err != nil {
		t.Fatal(err)
	}
	if got := service.run("inspect", "page", "--json"); !strings.Contains(got, `"tags":["t"]`) || !strings.Contains(got, `"built_from":["part"]`) {
		t.Errorf("inspect: %s", got)
	}
	for _, args := range [][]string{
		{"inspect", "page"}, {"tags"}, {"tags", "--sort", "bytes"}, {"stats"}, {"doctor"}, {"purge", "--match", "*", "--dry-run"}, {"delete", "part"}, {"history"},
	} {
		if got := service.try("", args...); got.stdout == "" || strings.Contains(got.stdout, "kpart") {
			t.Errorf("%q: %+v", args, got)
		}
	}
	service.fails(statusNotFound, []string{"get", "page"}, "no key")
}
