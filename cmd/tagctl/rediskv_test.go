package main

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv/rediskv"
)

func TestInvalidationsReachALazyStoreOnRediskv(t *testing.T) {
	t.Parallel()
	server := redisKind.shared(t)
	c := newCLI(t, server.Addr)
	backend, err := rediskv.New(server.Client(t), rediskv.Options{Timeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	store, err := versioned.NewStoreOn(backend, versioned.Options{Namespace: c.namespace, Timeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	removes := func(what string, remove func()) {
		if err := store.Set(t.Context(), "k", nil, 0, "p:1"); err != nil {
			t.Fatal(err)
		}
		remove()
		if _, ok, err := store.Get(t.Context(), "k"); ok || err != nil {
			t.Errorf("after %s: hit %v, error %v", what, ok, err)
		}
	}
	for _, args := range [][]string{
		{"purge", "p:1"}, {"purge", "--lazy", "p:1"}, {"purge", "--all", "--yes"},
		{"purge", "--match", "p:*", "--yes"}, {"delete", "--lazy", "k"},
	} {
		removes(args[0]+" "+args[1], func() {
			if got := c.try("", args...); got.status != 0 || got.stderr != "" {
				t.Errorf("%q: %+v", args, got)
			}
		})
	}
	removes("a limit that cannot count it", func() {
		if got := runJSON[inspected](c, "inspect", "k"); !got.Lazy || len(got.Tags) != 1 {
			t.Errorf("inspect: %+v", got)
		}
		if got := c.try("", "purge", "p:1", "--max-entries", "0"); !strings.Contains(got.stderr, "cannot be counted") {
			t.Errorf("got %+v", got)
		}
	})
	removes("a webhook", func() {
		startServe(t, c, serveTestToken+"\n").expect(serveHookPath, `{"tags":["p:1"]}`, http.StatusOK, `"tags":1`)
	})
}
