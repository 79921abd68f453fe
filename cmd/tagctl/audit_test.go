package main

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/reportlog"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

func TestAFindingListsOnlyThePurgesThatCouldExplainIt(t *testing.T) {
	finding := reportlog.Finding{Finding: store.Finding{
		Key: "product:42", Written: time.Unix(10, 0), Found: time.Unix(30, 0),
		Tags: []string{"product:42", "category:7"}, LoadedTags: []string{"product:42", "category:7", "prices"},
	}}
	record := func(at int64, tag string, change purgehistory.Change) purgehistory.Record {
		change.Names = []string{tag}
		return purgehistory.Record{At: time.Unix(at, 0), Change: change}
	}
	empty := purgehistory.Change{Kind: purgehistory.Purge}
	history := []purgehistory.Record{
		record(31, "later:42", empty),
		record(24, "product:43", empty),
		record(23, "product:42", empty), // it has that tag, so this cannot have missed it
		record(22, "category:7", purgehistory.Change{Kind: purgehistory.Purge, Deleted: 5, Incomplete: true}),
		record(21, "categories:7", empty),
		record(19, "prices", empty),
		record(18, "prices", empty),
		record(17, "order:42", purgehistory.Change{Kind: purgehistory.Purge, Deleted: 1}),
		record(16, "lazy:42", purgehistory.Change{Kind: purgehistory.Purge, Uncounted: true}),
		record(15, "key:42", purgehistory.Change{Kind: purgehistory.Delete}),
		record(14, "price:42", purgehistory.Change{Kind: purgehistory.SoftPurge}),
		record(9, "earlier:42", empty),
	}
	for lazy, want := range map[bool]string{
		false: "category:7@22 categories:7@21 prices@19 price:42@14 ",
		true:  "category:7@22 categories:7@21 prices@19 lazy:42@16 price:42@14 ",
	} {
		finding.Lazy = lazy
		var got string
		for _, r := range explainingPurges(finding, history) {
			got += fmt.Sprintf("%s@%d ", r.Names[0], r.At.Unix())
		}
		if got != want {
			t.Errorf("lazy %v: got %s, want %s", lazy, got, want)
		}
	}
}

func TestAForgottenTagIsFoundExplainedAndTakenOffItsPage(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), redisKind.shared(t)
	c := newCLI(t, server.Addr)
	s, err := tagset.New(ctx, server.Client(t), tagset.Options{Namespace: c.namespace})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	prices, _ := tagevict.New[string](s, tagevict.Options{Name: "prices", Prefix: "price:", AuditRate: 1, Logger: slog.New(slog.DiscardHandler)})
	defer prices.Close()
	pages, _ := tagevict.New[string](s, tagevict.Options{Prefix: "page:"})
	defer pages.Close()
	price := func(ctx context.Context, inDatabase string) (string, error) {
		return prices.GetOrLoad(ctx, "42", func(context.Context, *tagevict.Fill) (string, error) { return inDatabase, nil })
	}
	if _, err := pages.GetOrLoad(ctx, "home", func(ctx context.Context, _ *tagevict.Fill) (string, error) { return price(ctx, "old") }); err != nil {
		t.Fatal(err)
	}
	c.run("purge", "product:42")
	c.run("purge", "user:9")
	if got, err := price(ctx, "new"); got != "old" {
		t.Fatalf("got %q, %v", got, err)
	}

	var got outcome
	testserver.Eventually(t, "the audit has a finding", func() bool {
		time.Sleep(300 * time.Millisecond)
		got = c.try("", "audit")
		return got.status == statusFailed
	})
	if !strings.Contains(got.stdout, "purge of product:42") || strings.Contains(got.stdout, "user:9") {
		t.Errorf("audit printed:\n%s", got.stdout)
	}
	if page, ok, err := pages.Get(ctx, "home"); ok || err != nil {
		t.Errorf("the page is %q, %v", page, err)
	}
	if view := c.run("top"); !strings.Contains(view, "1 found stale") {
		t.Errorf("top printed:\n%s", view)
	}
}
