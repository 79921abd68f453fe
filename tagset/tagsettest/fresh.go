package tagsettest

import (
	"context"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/cache/fielddiff"
	"github.com/tagevict/tagevict/internal/redis/entry"
)

// CheckFresh fails the test if write leaves a cached value stale, as it does when
// a loader forgets a tag or a write forgets its purge.
//
// It calls read to fill the caches on store, then write, then read again. That
// result must be deeply equal to what read gives once the store has been cleared.
// read may go through any number of caches, and through httpcache. An entry that
// write has purged softly counts as purged. If the store has a HoldOff, its clock
// is moved past that after each clear.
func CheckFresh[T any](t testing.TB, store *Store, read func(context.Context) (T, error), write func(context.Context) error) {
	t.Helper()
	ctx := t.Context()
	must := func(step string, err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("tagsettest: %s: %v", step, err)
		}
	}
	// The first read after a clear is a miss. The second is a hit, and so has
	// been through the codec like the one that it is compared with.
	reload := func() (value T) {
		t.Helper()
		_, err := store.Clear(ctx)
		must("clear the store", err)
		if store.holdOff > 0 {
			store.Advance(store.holdOff + time.Millisecond) // until then nothing is cached, so nothing could go stale
		}
		for range 2 {
			value, err = read(ctx)
			must("read", err)
		}
		return value
	}

	reload()
	must("write", write(ctx))
	store.endSoftPurges()
	var cached T
	for range 2 {
		var err error
		cached, err = read(ctx)
		must("read after the write", err)
	}
	current := reload()
	if reflect.DeepEqual(cached, current) {
		return
	}
	if again := reload(); !reflect.DeepEqual(current, again) {
		t.Errorf("tagsettest: read gives a different value each time%s, so it cannot be checked", in(fielddiff.Names(current, again)))
		return
	}
	t.Errorf("tagsettest: the write left a cached value stale%s; is a tag or a purge missing?\n cached: %+v\ncurrent: %+v",
		in(fielddiff.Names(cached, current)), cached, current)
}

// endSoftPurges removes the entries that are only waiting for their refresh.
func (s *Store) endSoftPurges() {
	for _, name := range s.server.Keys() {
		data, _ := s.server.Get(name) // empty unless it is a string
		if e, ok := entry.Decode([]byte(data)); ok && e.SoftPurged {
			s.server.Del(name)
		}
	}
}

func in(fields []string) string {
	if len(fields) == 0 {
		return ""
	}
	return " in " + strings.Join(fields, ", ")
}
