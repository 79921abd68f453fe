package tagset_test

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/versioned"
)

// snapshot reads a file whose lines are quoted words, or comments.
func snapshot(t *testing.T, name string) (lines [][]string) {
	t.Helper()
	file, err := os.Open("../testdata/formats/" + name)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	for scanner := bufio.NewScanner(file); scanner.Scan(); {
		var words []string
		for line, word := strings.NewReader(scanner.Text()), ""; ; words = append(words, word) {
			if _, err := fmt.Fscanf(line, "%q", &word); err != nil {
				break
			}
		}
		if len(words) > 0 {
			lines = append(lines, words)
		}
	}
	return lines
}

// restore runs the commands of a snapshot.
func restore(t *testing.T, server *testserver.Server, name string) {
	client := server.Client(t)
	for _, command := range snapshot(t, name) {
		testserver.Do(t, client, command...)
	}
}

func openSnapshot(t *testing.T, server *testserver.Server, name string) *fixture {
	restore(t, server, name)
	return open(t, server, tagset.Options{Namespace: "v1", ReadMode: tagset.ReadVerified})
}

// wantEntriesV1 checks what both stores' snapshots hold.
func wantEntriesV1(t *testing.T, s tagevict.Store) {
	t.Helper()
	found, err := s.Backend().Lookup(t.Context(), store.Query{Keys: []string{"page", "graced", "absent", "bare"}, Details: true})
	if err != nil {
		t.Fatal(err)
	}
	page, graced, absent, bare := found[0], found[1], found[2], found[3]
	if string(page.Value) != "<html>" || !slices.Equal(page.Tags, []string{"odd\x1f\x1e", "product:42"}) || page.TTL != tagevict.NoExpiry {
		t.Errorf("page is %+v", page)
	}
	if string(graced.Value) != "old" || !graced.Expired || graced.Overdue < time.Hour || graced.Overdue > time.Hour+time.Minute {
		t.Errorf("graced is %+v", graced)
	}
	if !absent.Absent || !bare.Hit || len(bare.Value) > 0 {
		t.Errorf("absent is %+v and bare is %+v", absent, bare)
	}
}

func TestFormat1OpensWhole(t *testing.T) {
	t.Parallel()
	t.Run("tag sets", func(t *testing.T) {
		f := openSnapshot(t, testserver.Redis(t), "v1/tagset.txt")
		wantEntriesV1(t, f)
		wantEntriesV1(t, f.another())
		f.wantPurge(1, "draining")
		f.wantPurge(1, "odd\x1f\x1e")
		f.wantPurge(2, "product:42")
	})
	t.Run("lazy store", func(t *testing.T) {
		server := testserver.Redis(t)
		restore(t, server, "v1/lazy.txt")
		lazy, err := versioned.NewStore(t.Context(), server.Client(t), versioned.Options{Namespace: "v1"})
		if err != nil {
			t.Fatal(err)
		}
		defer lazy.Close()
		wantEntriesV1(t, lazy)
		_, purgeErr := lazy.Purge(t.Context(), "odd\x1f\x1e")
		if values, err := lazy.GetMany(t.Context(), "page", "outdated", "bare"); len(values) != 1 || values["bare"] == nil || err != nil || purgeErr != nil {
			t.Errorf("after a purge (%v), GetMany() = %q, %v", purgeErr, values, err)
		}
	})
	t.Run("entry fields", func(t *testing.T) {
		f := openSnapshot(t, testserver.Redis(t), "v1/entry-fields.txt")
		found, written := f.lookup("timed", "all fields", "soft-purged"), time.UnixMilli(1798000000123)
		for i, want := range []store.Found{
			{Hit: true, Written: written, Value: []byte("v")},
			{Hit: true, Written: written, Value: bytes.Repeat([]byte("z"), 2000), Shape: 0x0123456789abcdef},
			{Hit: true, Written: written, Value: []byte("v"), Expired: true, SoftPurged: true},
		} {
			got := found[i]
			if got.TTL, got.Tags, got.Ticket = 0, nil, (store.Ticket{}); !reflect.DeepEqual(got, want) {
				t.Errorf("got %.50v, want %.50v", got, want)
			}
		}
		f.wantPurge(3, "t")
	})
}

// Both snapshots are of the same calls, each made by the code of its format.
func TestWhatCachesStoredOpensWhole(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"v1", "v2"} {
		t.Run(format, func(t *testing.T) {
			server := testserver.Redis(t)
			restore(t, server, format+"/namespace.txt")
			// To format 2, a snapshot on another server is a rollback.
			options := tagset.Options{Namespace: "shop", KeepAfterRollback: format == "v2", Logger: slog.New(slog.DiscardHandler)}
			lazy, err := versioned.NewStore(t.Context(), server.Client(t), options)
			if err != nil {
				t.Fatal(err)
			}
			defer lazy.Close()
			sets := open(t, server, options)
			wantShop(t, sets.Client, `{Kettle 1 4200} <nil>; { 0} not found; { 0} loaded; {Kettle 3 4200} <nil>`)
			wantShop(t, lazy.Client, `{Kettle 1 4200} <nil>; { 0} not found; { 0} loaded; { 0} loaded`)
			records, unreadable, err := purgehistory.Read(t.Context(), runner.New(server.Client(t), 0), "shop", time.Time{})
			records = slices.DeleteFunc(records, func(r purgehistory.Record) bool { return r.By != "shop" })
			if len(records) != 4 || unreadable != 0 || err != nil {
				t.Errorf("the history has %+v, and %d unreadable batches: %v", records, unreadable, err)
			}
		})
	}
}

// wantShop reads a product that is cached, one that is absent, a purged and a soft-purged one.
func wantShop(t *testing.T, s *store.Client, want string) {
	t.Helper()
	type product struct {
		Name  string
		Cents int
	}
	ctx, quiet := t.Context(), slog.New(slog.DiscardHandler)
	products, _ := tagevict.New[product](s, tagevict.Options{Prefix: "product:", BackgroundRefresh: true, Logger: quiet})
	defer products.Close()
	pages, _ := tagevict.New[string](s, tagevict.Options{Prefix: "page:"})
	defer pages.Close()
	var got []string
	for _, id := range []string{"1", "0", "2", "3"} {
		p, err := products.GetOrLoad(ctx, id, func(context.Context, *tagevict.Fill) (product, error) { return product{}, errors.New("loaded") })
		got = append(got, fmt.Sprint(p, " ", err))
	}
	if strings.Join(got, "; ") != want {
		t.Errorf("the products are %q, want %q", got, want)
	}
	page, _, pageErr := pages.Get(ctx, "home")
	raw, _, rawErr := s.Get(ctx, "raw")
	if page != strings.Repeat("Kettle 1", 500) || string(raw) != "\x00\xff" {
		t.Errorf("the page is %.20q, %v; the raw entry is %q, %v", page, pageErr, raw, rawErr)
	}
	_, purgeErr := s.Purge(ctx, "product:1", "odd\x1f\x1e")
	if left, err := s.GetMany(ctx, "page:home", "product:1", "raw"); len(left) > 0 || err != nil || purgeErr != nil {
		t.Errorf("after a purge (%v), GetMany() = %.20q, %v", purgeErr, left, err)
	}
}

func TestMigration(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	client := server.Client(t)
	restore(t, server, "v1/cluster.txt")
	for _, config := range []engine.Config{{}, {Migrate: true, Options: store.Options{ReadOnly: true}}} {
		config.Namespace, config.Kind = "v1", engine.TagSets
		if _, err := engine.Open(t.Context(), client, config); !errors.Is(err, engine.ErrUnmigrated) {
			t.Errorf("Open(%+v) = %v", config, err)
		}
	}

	stores, errs := make([]*tagset.Store, 4), make([]error, 4)
	var wg sync.WaitGroup
	for i := range stores {
		wg.Go(func() {
			stores[i], errs[i] = tagset.New(t.Context(), client, tagset.Options{Namespace: "v1", Timeout: time.Minute})
		})
	}
	wg.Wait()
	for i, s := range stores {
		if errs[i] != nil {
			t.Fatal(errs[i])
		}
		defer s.Close()
		if values, err := s.GetMany(t.Context(), sorted(t, s.Keys(t.Context(), "t"))...); len(values) != 32 {
			t.Errorf("of several stores that migrate at once, one reads %d entries: %v", len(values), err)
		}
	}
	if removed, err := stores[0].Purge(t.Context(), "t"); removed != 32 || err != nil {
		t.Errorf("Purge() = %d, %v", removed, err)
	}

	// A process of format 1 fails with ErrFormat on this record, and at once on this purge log.
	format, _ := testserver.Do(t, client, "HGET", "te:v1:{nbd}record", "format").ToString()
	log, _ := testserver.Do(t, client, "TYPE", "te:v1:{abt}log").ToString()
	if format != "2" || log != "string" {
		t.Errorf("the record has format %q, and the old purge log is a %s", format, log)
	}
}
