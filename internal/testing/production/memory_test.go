package production

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

const bulkyValue = 8 << 10

// fillUp writes entries under the tag "bulk" until the server refuses one, and
// returns the keys that it took.
func fillUp(t *testing.T, s store, admin rueidis.Client) (keys []string) {
	t.Helper()
	testserver.Do(t, admin, "CONFIG", "SET", "maxmemory", strconv.Itoa(stat(t, admin, "memory", "used_memory")+2<<20))
	for _, key := range names("bulk", 1000) {
		if err := s.Set(background, key, make([]byte, bulkyValue), time.Hour, "bulk"); err != nil {
			wantError(t, "a write to a full server", err, tagevict.ErrFull)
			return keys
		}
		keys = append(keys, key)
	}
	t.Fatal("the server took four times its limit")
	return nil
}

// overfill puts the limit well below the memory in use. At the very edge, a
// buffer that the server frees would let a write through.
func overfill(t *testing.T, admin rueidis.Client) {
	t.Helper()
	testserver.Do(t, admin, "CONFIG", "SET", "maxmemory", strconv.Itoa(stat(t, admin, "memory", "used_memory")-768<<10))
}

func TestFullServerRefusesWritesWhole(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, k kind) {
		server := testserver.Redis(t, "--maxmemory-policy", "noeviction")
		admin, s := server.Client(t), k.open(t, server.Client(t), tagset.Options{})
		old := names("old", 10)
		write(t, s, old, "old")
		ticket, err := s.Ticket(background, "fenced")
		must(t, err)
		bulk := fillUp(t, s, admin)
		overfill(t, admin)
		before := keysOf(t, admin, "*")

		value := make([]byte, bulkyValue)
		for _, key := range names("new", 100) {
			wantError(t, "Set", s.Set(background, key, value, time.Hour, ownTag(key), "bulk"), tagevict.ErrFull)
		}
		wantError(t, "Set without tags", s.Set(background, "bare", value, time.Hour), tagevict.ErrFull)
		wantError(t, "Set over an entry", s.Set(background, old[0], value, time.Hour, "other"), tagevict.ErrFull)
		wantError(t, "SetMany", s.SetMany(background, entries(names("many", 100), "bulk")), tagevict.ErrFull)
		_, err = s.SetFenced(background, ticket, value, time.Hour, "bulk")
		wantError(t, "SetFenced", err, tagevict.ErrFull)

		for _, key := range keysOf(t, admin, "*") {
			if _, existed := slices.BinarySearch(before, key); !existed {
				t.Fatalf("a refused write left the key %q", key)
			}
		}
		wantServed(t, "after refused writes", s, old, len(old))

		// Whatever was stored on the way to the limit was registered too.
		mustPurge(t, s, "bulk", "old")
		wantServed(t, "after the purge", s, slices.Concat(names("bulk", len(bulk)+1), old), 0)
	})
}

func TestFullServerStillReadsAndInvalidates(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, k kind) {
		server := testserver.Redis(t, "--maxmemory-policy", "noeviction")
		options := tagset.Options{Namespace: "shop"}
		admin, s := server.Client(t), k.open(t, server.Client(t), options)
		small, large := names("small", 10), names("large", 3000) // a purge of one step, and of several
		write(t, s, small, "small")
		write(t, s, large, "large")
		fillUp(t, s, admin)
		testserver.Do(t, admin, "SCRIPT", "FLUSH")
		testserver.Do(t, admin, "CONFIG", "SET", "maxmemory", "1") // nothing that is freed makes room

		s = k.open(t, server.Client(t), options) // a process can still start
		wantServed(t, "on a full server", s, small, len(small))
		must(t, s.Delete(background, small[0]))
		wantServed(t, "after Delete", s, small, len(small)-1)
		mustPurge(t, s, "never used")
		mustPurge(t, s, "small")
		mustPurge(t, s, "large")
		wantServed(t, "after Purge", s, slices.Concat(small, large), 0)
		if !hit(t, s, "bulk0") {
			t.Fatal("a purge took an entry of another tag")
		}
		_, err := s.Clear(background)
		must(t, err)
		if hit(t, s, "bulk0") {
			t.Fatal("Clear left an entry")
		}
	})
}

// A lazy purge leaves its entries in memory, so this holds for tag sets only.
func TestPurgeMakesRoomOnAFullServer(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--maxmemory-policy", "noeviction")
	admin, s := server.Client(t), tagSets.open(t, server.Client(t), tagset.Options{})
	bulk := fillUp(t, s, admin)
	overfill(t, admin)
	full := stat(t, admin, "memory", "used_memory")
	if removed := mustPurge(t, s, "bulk"); removed != len(bulk) {
		t.Fatalf("removed %d of %d entries", removed, len(bulk))
	}
	testserver.Eventually(t, "the entries' memory is free", func() bool {
		return stat(t, admin, "memory", "used_memory") < full-len(bulk)*bulkyValue*3/4
	})
	must(t, cycle(s))
}

func TestFullServerLoadsWithoutCaching(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, k kind) {
		server := testserver.Redis(t, "--maxmemory-policy", "noeviction")
		admin, s := server.Client(t), k.open(t, server.Client(t), tagset.Options{})
		cache, loads := newCache(t, s, 0), 0
		testserver.Do(t, admin, "CONFIG", "SET", "maxmemory", "1")
		load(t, cache, "page", &loads)
		load(t, cache, "page", &loads)
		if loads != 2 {
			t.Fatalf("two reads on a full server made %d loads", loads)
		}
		testserver.Do(t, admin, "CONFIG", "SET", "maxmemory", "0")
		testserver.Eventually(t, "loads are cached again", func() bool {
			before := loads
			load(t, cache, "page", &loads)
			return loads == before
		})
	})
}
