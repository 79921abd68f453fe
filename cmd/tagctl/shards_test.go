package main

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict/tagset"
)

func TestCommandsFollowAServicesShardsAndCompression(t *testing.T) {
	t.Parallel()
	server := clusterKind.shared(t)
	c, value := newCLI(t, server.Addr), strings.Repeat("compressible ", 1000)
	store, err := tagset.New(t.Context(), server.Client(t), tagset.Options{Namespace: c.namespace, Shards: 4, Compress: true})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	const entries = 8 // most would be elsewhere among 32 shards
	c.pipe(entryLines(entries, "from tagctl"), "load", "-")
	for i := range entries {
		key := strconv.Itoa(i)
		if got, _, err := store.Get(t.Context(), key); string(got) != "from tagctl" {
			t.Fatalf("the service reads %q, %v", got, err)
		}
		if err := store.Set(t.Context(), key, []byte(value), time.Hour, "all"); err != nil {
			t.Fatal(err)
		}
	}
	if stats := runJSON[statsResult](c, "stats"); stats.Shards != 4 || stats.Entries != entries || stats.StoredBytes >= stats.ValueBytes {
		t.Errorf("stats: %+v", stats)
	}
	if got := c.run("get", "0"); got != value {
		t.Errorf("get printed %.40q", got)
	}
	c.run("delete", "0", "1")
	if deleted := c.purge("all"); deleted != entries-2 {
		t.Errorf("purge deleted %d", deleted)
	}
}
