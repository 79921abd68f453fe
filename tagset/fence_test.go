package tagset_test

import (
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func (f *fixture) ticket(key string) tagevict.Ticket {
	f.t.Helper()
	ticket, err := f.Ticket(f.t.Context(), key)
	f.check(err)
	return ticket
}

func (f *fixture) wantFill(want bool, ticket tagevict.Ticket, tags ...string) {
	f.t.Helper()
	if stored, err := f.SetFenced(f.t.Context(), ticket, nil, 0, tags...); stored != want || err != nil {
		f.t.Fatalf("SetFenced(%q, %q) = %v, %v; want %v", ticket.Key, tags, stored, err, want)
	}
}

func (f *fixture) drop(pattern string) {
	f.t.Helper()
	keys := f.redisKeys(pattern)
	if len(keys) == 0 {
		f.t.Fatalf("no key matches %q", pattern)
	}
	for _, key := range keys {
		testserver.Do(f.t, f.client, "DEL", key)
	}
}

func TestEntriesGoWithTheKeysThatTheyWereBuiltFrom(t *testing.T) {
	after := func(change func(f *fixture, key string)) func(*testing.T, *fixture) {
		return func(_ *testing.T, f *fixture) {
			for _, key := range []string{"short", "odd\x1e\x1f", strings.Repeat("long", 20)} {
				f.set(key, 0)
				pages, others := f.fill("page", 40, store.KeyTag(key)), f.fill("other", 3, store.KeyTag(key+"2"))
				own, page := f.ticket(key), f.ticket("late page")
				change(f, key)
				f.wantLive(0, pages...)
				f.wantLive(3, others...)
				f.wantFill(false, own)
				f.wantFill(false, page, store.KeyTag(key))
			}
		}
	}
	cases(t, map[string]func(*testing.T, *fixture){
		"Set":       after(func(f *fixture, key string) { f.set(key, 0); f.wantLive(1, key) }),
		"SetFenced": after(func(f *fixture, key string) { f.wantFill(true, f.ticket(key)) }),
		"Delete":    after(func(f *fixture, key string) { f.check(f.Delete(f.t.Context(), key)) }),
	})
}

func TestLostLogRefusesItsTickets(t *testing.T) {
	cases(t, map[string]func(*testing.T, *fixture){"": func(_ *testing.T, f *fixture) {
		if mini := f.server.Mini; mini != nil {
			mini.SetTime(frozen) // so that the new log's floor is no help
		}
		f.wantPurge(0, "moves the clock")
		first, second := f.ticket("first"), f.ticket("second")
		f.wantPurge(0, "t")
		f.drop("purges")
		f.wantFill(false, first, "t")
		f.wantPurge(0, "makes a new log")
		f.wantFill(false, second, "t")
		f.wantFill(true, f.ticket("second"), "t")
	}})
}

var frozen = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
