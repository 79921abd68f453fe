package tagset_test

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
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

// during purges a tag and runs work after the first step.
func (f *fixture) during(tag string, work func()) {
	f.t.Helper()
	once := sync.OnceFunc(work)
	_, err := f.PurgeWithProgress(f.t.Context(), func(int) { once() }, tag)
	f.check(err)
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

func TestPurgeKeepsItsTagLocked(t *testing.T) {
	cases(t, map[string]func(*testing.T, *fixture){
		"until it ends": func(_ *testing.T, f *fixture) {
			f.fill("k", f.largeTag(), "t")
			var late []tagevict.Ticket
			f.during("t", func() {
				for i := range 20 {
					f.wantFill(false, f.ticket(fmt.Sprint("page", i)), "t")
					f.wantFill(true, f.ticket(fmt.Sprint("page", i)), "other")
					late = append(late, f.ticket(fmt.Sprint("late", i)))
				}
			})
			for _, ticket := range late {
				f.wantFill(false, ticket, "t")
				f.wantFill(true, f.ticket(ticket.Key), "t")
			}
		},
		"when another purge of it ends first": func(_ *testing.T, f *fixture) {
			f.fill("k", f.largeTag(), "t")
			f.during("t", func() {
				other := f.another()
				other.during("t", func() {})
				other.wantPurge(0, "t")
				f.wantFill(false, f.ticket("page"), "t")
			})
			f.wantFill(true, f.ticket("page"), "t")
		},
		"or starts over when the lock is lost": func(_ *testing.T, f *fixture) {
			f.fill("k", f.largeTag(), "t")
			f.during("t", func() {
				f.drop("log")
				f.wantFill(true, f.ticket("page"), "t")
			})
			f.wantLive(0, "page")
		},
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
		f.drop("log")
		f.wantFill(false, first, "t")
		f.wantPurge(0, "makes a new log")
		f.wantFill(false, second, "t")
		f.wantFill(true, f.ticket("second"), "t")
	}})
}

var frozen = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
