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
	"github.com/tagevict/tagevict/internal/redis/bus"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/versioned"
)

// snapshot reads a file whose lines are quoted words, or comments.
func snapshot(t *testing.T, name string) (lines [][]string) {
	t.Helper()
	file, err := os.Open("../testdata/formats/v1/" + name)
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

func restore(t *testing.T, server *testserver.Server, name string) *fixture {
	client := server.Client(t)
	for _, command := range snapshot(t, name) {
		testserver.Do(t, client, command...)
	}
	return open(t, server, tagset.Options{Namespace: "v1", ReadMode: tagset.ReadVerified})
}

// wantEntriesV1 checks what both stores' snapshots hold.
func wantEntriesV1(t *testing.T, store tagevict.Store) {
	t.Helper()
	result, err := store.Read(t.Context(), tagevict.ReadRequest{Keys: []string{"page", "graced", "absent", "bare"}, WithTags: true, WithTTL: true})
	if err != nil {
		t.Fatal(err)
	}
	page, graced, absent, bare := result.Hits[0], result.Hits[1], result.Hits[2], result.Hits[3]
	if string(page.Value) != "<html>" || !slices.Equal(page.Tags, []string{"odd\x1f\x1e", "product:42"}) || page.TTL != tagevict.NoExpiry {
		t.Errorf("page is %+v", page)
	}
	if string(graced.Value) != "old" || !graced.Expired || graced.Overdue < time.Hour || graced.Overdue > time.Hour+time.Minute {
		t.Errorf("graced is %+v", graced)
	}
	if !absent.Absent || !bare.Found || len(bare.Value) > 0 {
		t.Errorf("absent is %+v and bare is %+v", absent, bare)
	}
}

func TestFormatV1Opens(t *testing.T) {
	t.Parallel()
	t.Run("tag sets", func(t *testing.T) {
		f := restore(t, testserver.Redis(t), "tagset.txt")
		wantEntriesV1(t, f)
		ticket := func(key string) tagevict.Ticket {
			return tagevict.Ticket{Key: key, Token: "1798000000000200:77:1798000000000200:"}
		}
		f.wantFill(false, ticket("loading"), "purged later")
		f.wantFill(false, ticket("loading"), "closed")
		f.wantFill(true, ticket("loading"), "purged earlier")
		f.wantPurge(1, "draining")
		f.wantPurge(1, "odd\x1f\x1e")
		f.wantPurge(2, "product:42")
	})
	t.Run("lazy store", func(t *testing.T) {
		f := restore(t, testserver.Redis(t), "lazy.txt")
		lazy, err := versioned.NewStore(t.Context(), f.client, versioned.Options{Namespace: "v1"})
		f.check(err)
		defer lazy.Close()
		wantEntriesV1(t, lazy)
		_, err = lazy.Purge(t.Context(), "odd\x1f\x1e")
		f.check(err)
		if values, err := lazy.GetMany(t.Context(), "page", "outdated", "bare"); len(values) != 1 || values["bare"] == nil || err != nil {
			t.Errorf("after a purge, GetMany() = %q, %v", values, err)
		}
	})
	t.Run("entry fields", func(t *testing.T) {
		f := restore(t, testserver.Redis(t), "entry-fields.txt")
		result, err := f.Read(t.Context(), tagevict.ReadRequest{Keys: []string{"timed", "all fields", "soft-purged"}})
		f.check(err)
		written := time.UnixMilli(1798000000123)
		for i, want := range []tagevict.Hit{
			{Found: true, Written: written, Value: []byte("v")},
			{Found: true, Written: written, Value: bytes.Repeat([]byte("z"), 2000), Shape: 0x0123456789abcdef},
			{Found: true, Written: written, Value: []byte("v"), Expired: true, SoftPurged: true},
		} {
			got := result.Hits[i]
			if got.TTL = 0; !reflect.DeepEqual(got, want) {
				t.Errorf("got %.50v, want %.50v", got, want)
			}
		}
		f.wantPurge(3, "t")
	})
	t.Run("cluster layout", func(t *testing.T) {
		f := restore(t, testserver.Cluster(t), "cluster.txt")
		keys := sorted(t, f.Keys(t.Context(), "t"))
		f.wantLive(32, keys...)
		f.wantPurge(32, "t")
	})
	t.Run("notices", func(t *testing.T) {
		var got []string
		for _, line := range snapshot(t, "notices.txt") {
			m, err := bus.Decode(line[0])
			got = append(got, fmt.Sprintf("%q %q %v %v", m.Keys, m.Tags, m.All, err))
		}
		if want := []string{`["a" "page"] [] false <nil>`, `[] ["odd\x1f"] false <nil>`, `[] [] true <nil>`}; !slices.Equal(got, want) {
			t.Errorf("decoded %q, want %q", got, want)
		}
	})
}
