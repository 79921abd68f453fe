package tagset_test

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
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
	t.Run("cluster layout", func(t *testing.T) {
		f := openSnapshot(t, testserver.Cluster(t), "v1/cluster.txt")
		f.wantLive(32, sorted(t, f.Keys(t.Context(), "t"))...)
		f.wantPurge(32, "t")
	})
}
