package engine

import (
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// derived marks a fill as built from a cached entry.
var derived = store.KeyTag("inner")

func TestHoldOffCoversPurgesDeletesAndSets(t *testing.T) {
	eachStore(t, map[string]func(*rig){"": func(other *rig) {
		r, long := other.another(options{HoldOff: time.Hour}), strings.Repeat("long", 100)
		r.wantFill(store.LogTrimmed, r.ticket("in a new namespace"))
		r.advance(2 * time.Hour)
		ok(r.t, other.Delete(r.t.Context(), "deleted", long))
		other.set([]string{"set"})
		other.purge("t")
		for _, key := range []string{"deleted", long, "set"} {
			r.wantFill(store.HeldOff, r.ticket(key))
			r.wantFill(store.Stored, r.ticket(key+"2"))
			other.wantFill(store.Stored, other.ticket(key))
		}
		r.wantFill(store.HeldOff, r.lease("page")[0].Ticket, "t")
		r.advance(time.Hour)
		r.wantFill(store.Stored, r.lease("deleted")[0].Ticket, "t")
	}})
}

func TestFenceCountsTheCauseOfEachRefusal(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	purge := func(r *rig) { r.purge("t") }
	for cause, c := range map[string]struct {
		holdOff                time.Duration
		beforeLoad, duringLoad func(*rig)
	}{
		"purged":      {duringLoad: purge},
		"key_changed": {duringLoad: func(r *rig) { ok(r.t, r.Delete(r.t.Context(), "k")) }},
		"hold_off":    {holdOff: time.Minute, beforeLoad: purge},
		"tag_locked":  {beforeLoad: func(r *rig) { r.another(options{}).hold("t", time.Microsecond<<26) }},
		"log_trimmed": {duringLoad: func(r *rig) {
			r.purge(numbered("old", 1100)...)
			r.advance(time.Hour)
			r.purge(numbered("new", 10)...)
		}},
		"log_lost": {duringLoad: func(r *rig) {
			_, err := r.another(options{}).Clear(r.t.Context())
			ok(r.t, err)
		}},
	} {
		t.Run(cause, func(t *testing.T) {
			r := open(t, client, TagSets, options{HoldOff: c.holdOff})
			r.advance(time.Hour)
			if c.beforeLoad != nil {
				c.beforeLoad(r)
			}
			r.read("k")
			ticket := r.lease("k")[0].Ticket
			if c.duringLoad != nil {
				c.duringLoad(r)
			}
			r.fill(ticket, "t", derived)
			if got := r.counted("tagevict.fence.refused"); !maps.Equal(got, map[string]int64{cause: 1}) {
				t.Errorf("the refusals are %v", got)
			}
			if r.wantLive(0, "k"); !r.lease("k")[0].Leased {
				t.Error("the refused fill has kept its lease")
			}
		})
	}
}

// hold makes one pass of a purge with a hold, as a purger that then dies.
func (r *rig) hold(tag string, hold time.Duration) {
	p := r.e.newPurge(&request{kind: purgeTags})
	_, err := p.pass(r.t.Context(), r.e.view.Load(), []string{tag}, make([]outcome, 1), hold, false)
	ok(r.t, err)
	ok(r.t, p.err())
}

func TestHoldRefusesOnlyDerivedValuesOfItsTagAndThenEnds(t *testing.T) {
	const minute = time.Microsecond << 26
	eachStore(t, map[string]func(*rig){"": func(r *rig) {
		r.advance(time.Hour)
		purger := r.another(options{})
		purger.hold("t", minute)
		purger.purge("a shorter hold does not end a longer one")
		r.read("page")
		during := r.ticket("page")
		r.wantFill(store.Held, r.ticket("page"), "t", derived)
		r.wantFill(store.Stored, r.ticket("page"), "other", derived)
		r.wantFill(store.Stored, r.ticket("page"), "t")
		if stored, err := r.SetFenced(r.t.Context(), r.ticket("page"), nil, 0, "t"); stored || err != nil {
			r.t.Errorf("SetFenced() = %v, %v, though its value may be built from anything", stored, err)
		}
		r.advance(minute)
		r.wantFill(store.Held, during, "t", derived)
		r.wantFill(store.Stored, r.ticket("page"), "t", derived)

		r.purge("t")
		r.wantFill(store.Stored, r.ticket("page"), "t", derived) // it knows that its own purge is over
	}})
}

// The race of fence.go, with a pass that takes as long as the test likes.
func TestPageBuiltDuringASlowPassDoesNotOutliveIt(t *testing.T) {
	t.Parallel()
	client := testserver.Cluster(t).Client(t)
	for _, kind := range kinds {
		for name, change := range map[string]store.Change{"purge": {Tags: []string{"t"}}, "delete": {}, "clear": {All: true}} {
			t.Run(string(kind)+"/"+name, func(t *testing.T) {
				loader := open(t, client, kind, options{})
				purger := loader.another(options{})
				page, inner := loader.keysOn(0, "page", 1)[0], loader.set(loader.keysOn(2, "inner", 1), "t")[0]
				if name == "delete" {
					change.Keys = []string{inner}
				}
				build := sync.OnceFunc(func() {
					loader.advance(time.Minute)
					time.Sleep(drainHold) // longer than any first hold
					ticket := loader.ticket(page)
					loader.wantLive(1, inner)
					loader.wantFill(store.Stored, ticket, "t", store.KeyTag(inner))
				})
				purger.setTap(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
					if isStep(words) && words[3] == string(loader.shardOf(inner).name) {
						build()
					}
					return send()
				})
				_, err := purger.Backend().Invalidate(t.Context(), change)
				ok(t, err)
				loader.wantLive(0, page, inner)
			})
		}
	}
}

func TestPageBuiltDuringADrainDoesNotOutliveIt(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	for name, disturb := range map[string]func(*rig){
		"undisturbed":           func(*rig) {},
		"the log is evicted":    func(r *rig) { r.do("DEL", string(r.shardOf("").name)+"purges") },
		"the clock jumps":       func(r *rig) { r.advance(time.Hour) },
		"the purger is stalled": func(*rig) { time.Sleep(2 * drainHold) },
	} {
		t.Run(name, func(t *testing.T) {
			loader := open(t, client, TagSets, options{})
			loader.set(numbered("k", 2000), "t")
			build := sync.OnceFunc(func() {
				disturb(loader)
				loader.read("page")
				loader.fill(loader.ticket("page"), "t", derived)
			})
			_, err := loader.another(options{}).Backend().Invalidate(t.Context(), store.Change{Tags: []string{"t"}, Progress: func(removed int) {
				if removed > 1000 {
					build()
				}
			}})
			ok(t, err)
			loader.wantLive(0, "page")
		})
	}
}

func TestHoldOffsEndAfterTheClockStepsBack(t *testing.T) {
	t.Parallel()
	server := testserver.Miniredis(t)
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	step := func(d time.Duration) {
		now = now.Add(d)
		server.Mini.SetTime(now)
	}
	step(0)
	r := open(t, server.Client(t), TagSets, options{HoldOff: time.Second})
	step(time.Minute)
	early := r.ticket("early")
	step(-time.Hour)
	r.purge("purged")
	step(time.Second / 2)
	r.wantFill(store.HeldOff, r.ticket("k"), "purged")
	step(time.Second)
	r.wantFill(store.Stored, r.ticket("k"), "purged")
	r.wantFill(store.Purged, early, "purged")
}

func TestBatchJudgesEachWriteByItself(t *testing.T) {
	write := func(r *rig, want string, entries ...store.Entry) {
		r.t.Helper()
		if got, err := r.Backend().Write(r.t.Context(), entries); string(got) != want || err != nil {
			r.t.Errorf("the verdicts are %q, %v; want %q", got, err, want)
		}
	}
	eachStore(t, map[string]func(*rig){
		"after those before it": func(r *rig) {
			first, second := r.ticket("set first"), r.ticket("fenced twice")
			write(r, "1k1k",
				store.Entry{Key: first.Key, Value: []byte("new")}, store.Entry{Key: first.Key, Value: []byte("old"), Ticket: first},
				store.Entry{Key: second.Key, Value: []byte("1"), Ticket: second}, store.Entry{Key: second.Key, Value: []byte("2"), Ticket: second})
			r.wantValue(first.Key, []byte("new"))
			r.wantValue(second.Key, []byte("1"))
		},
		"by its own ticket": func(r *rig) {
			for want, spoil := range map[string]func(key string){
				"1p1": func(string) { r.purge("b") },
				"1k1": func(key string) { ok(r.t, r.Delete(r.t.Context(), key)) },
				"1t1": func(key string) { r.purge("b"); r.do("DEL", string(r.shardOf(key).name)+"purges") },
			} {
				keys := r.keysOn(0, want, 3)
				early := r.ticket(keys[0])
				spoil(keys[0])
				write(r, want,
					store.Entry{Key: keys[1], Tags: []string{"b"}, Ticket: r.ticket(keys[1]), Fill: true},
					store.Entry{Key: keys[0], Tags: []string{"a", "b"}, Ticket: early, Fill: true},
					store.Entry{Key: keys[2], Tags: []string{"a"}, Ticket: r.ticket(keys[2]), Fill: true})
			}
		},
		"whatever has become of its lease": func(r *rig) {
			ticket := r.lease("k")[0].Ticket
			r.do("DEL", r.shardOf("k").leasePrefix+"k")
			r.lease("k")
			r.wantFill(store.Stored, ticket)
		},
	})
}

func TestPurgeLogKeepsUpWith6000TagsASecond(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{HoldOff: 5 * time.Second})
	purger := r.another(options{})
	r.advance(time.Minute)
	var tickets []store.Ticket
	// The seconds pass at once, but the purges' own time counts too.
	for second := range 20 {
		tickets = append(tickets, r.ticket(fmt.Sprint("page", second)))
		purger.purge(numbered(fmt.Sprint("t", second, "-"), 6000)...)
		if r.advance(time.Second); second >= 4 {
			r.wantFill(store.Stored, tickets[second-4], "unrelated")
		}
		if second == 5 {
			if log, err := r.e.FullestPurgeLog(t.Context()); log.NearLimit() || log.HoldOff != 5*time.Second || err != nil {
				t.Errorf("with 36,000 tags the log is %+v, %v", log, err)
			}
		}
	}
	if log, err := r.e.FullestPurgeLog(t.Context()); !log.NearLimit() || log.Size > PurgeLogLimit+100 || err != nil {
		t.Errorf("with 120,000 tags the log is %+v, %v", log, err)
	}
}

func TestPurgeLogReachesBackOverTheHoldOff(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{HoldOff: time.Hour})
	r.advance(2 * time.Hour)
	r.purge(numbered("old", 1100)...)
	r.advance(time.Hour / 2)
	r.purge(numbered("new", 10)...)
	r.wantFill(store.Stored, r.ticket("page"), "unrelated")
}

func TestPurgeLogShrinksAndStillRefusesWhatItForgot(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Redis(t).Client(t), TagSets, options{})
	ticket := r.ticket("k")
	r.purge("first")
	r.purge(numbered("t", 105_000)...)
	for _, c := range []struct {
		later        time.Duration
		rounds, most int
	}{{purgeLogReach, 250, 10_000}, {5 * time.Minute, 30, 1000}} {
		r.advance(c.later)
		// Every script adds members, so the log is never at rest on one of its limits.
		for range c.rounds {
			ok(t, r.Delete(t.Context(), numbered(nonce(), 10)...))
			r.purge(numbered(nonce(), 10)...)
		}
		if log, err := r.e.FullestPurgeLog(t.Context()); log.Size > c.most || err != nil {
			t.Errorf("%v later the log is %+v, %v", c.later, log, err)
		}
	}
	r.wantFill(store.LogTrimmed, ticket, "first")
}

func TestLastPurges(t *testing.T) {
	eachStore(t, map[string]func(*rig){"": func(r *rig) {
		r.advance(time.Hour)
		before := time.Now().Add(-time.Second)
		r.purge("odd\x1f")
		times, err := r.e.LastPurges(r.t.Context(), "k", []string{"never", "odd\x1f"})
		if err != nil || !times[0].IsZero() || times[1].Before(before) || times[1].After(time.Now().Add(time.Second)) {
			r.t.Errorf("LastPurges() = %v, %v", times, err)
		}
	}})
}

// The first step on a server is sent twice, for want of its script, and so is the whole clear.
func TestOwnClearOnANewClusterLeavesNoHold(t *testing.T) {
	t.Parallel()
	r := open(t, testserver.Cluster(t).Client(t), TagSets, options{})
	r.e.purges.hold.Store(int64(time.Microsecond << 26))
	_, err := r.Clear(t.Context())
	ok(t, err)
	for place := range 3 {
		r.wantFill(store.Stored, r.ticket(r.keysOn(place, "page", 1)[0]), "t", derived)
	}
}
