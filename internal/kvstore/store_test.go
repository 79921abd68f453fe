package kvstore

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

func numbered(prefix string, n int) []string {
	list := make([]string, n)
	for i := range list {
		list[i] = fmt.Sprint(prefix, i)
	}
	return list
}

func TestAClockThatStandsOrRunsBackwardsOrdersNothing(t *testing.T) {
	for _, step := range []time.Duration{0, -time.Minute} {
		r := newRig(t)
		for range 3 {
			r.set("k", 0, "a")
			r.want(true, "k")
			ticket := r.ticket("loading")
			r.advance(step)
			r.purge("a")
			r.want(false, "k")
			r.wantFill(false, ticket, "a")
			r.wantFill(true, r.ticket("loading"), "a")
			r.want(false, "k")
		}
	}
}

func TestALostOrGarbledKeyGivesOnlyMissesAndRefusals(t *testing.T) {
	for _, garbage := range []string{"", "\x01", "\x02 from a later format, of some length or other"} {
		r := newRig(t)
		spoil := func(key string) {
			if r.lose(key); garbage != "" {
				r.check(r.memory.Set(t.Context(), []kv.Item{{Key: key, Value: []byte(garbage)}}))
			}
		}
		for _, key := range []string{names.Marker("a"), names.Marker(everything), names.Row("k")} {
			r.set("k", 0, "a")
			spoil(key)
			r.want(false, "k")
			r.set("other", 0, "a")
			r.want(false, "k")
			r.want(true, "other")
		}
		ticket := r.ticket("k")
		r.purge("a")
		spoil(names.Log())
		r.wantFill(false, ticket, "a")
		next := r.ticket("k")
		r.wantFill(false, ticket, "a")
		r.wantFill(true, next, "a")
	}
}

func TestMarkersOutliveTheirEntriesAndAreThenReclaimed(t *testing.T) {
	r := newRig(t)
	r.set("short", time.Second, "a")
	r.set("long", time.Hour, "a")
	r.set("short", time.Second, "a")
	r.check(r.SetMany(t.Context(), []store.Entry{{Key: "grace", TTL: time.Second, Grace: time.Hour, Tags: []string{"c"}}}))
	r.advance(time.Hour - time.Millisecond)
	r.want(true, "long")
	if found := r.lookup("grace"); !found.Expired {
		t.Fatalf("the entry in its grace: %+v", found)
	}
	r.advance(time.Hour / 2)
	for _, key := range append(mapped([]string{"a", "c", everything}, names.Marker), mapped([]string{"short", "long", "grace"}, names.Row)...) {
		if r.raw(key) != nil {
			t.Errorf("%q is still held", key)
		}
	}
}

func TestTheLongestTTLDoesNotOverflow(t *testing.T) {
	r := newRig(t)
	r.check(r.SetMany(t.Context(), []store.Entry{{Key: "k", TTL: math.MaxInt64, Grace: math.MaxInt64, Tags: []string{"a"}}}))
	r.advance(1000 * time.Hour)
	r.want(true, "k")
}

func TestAReadReclaimsAPurgedEntryThatHasNoTTL(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.set("k", limits.NoExpiry, "a")
		r.purge("a")
		r.want(false, "k")
		synctest.Wait()
		r.advance(guardLife)
		if r.raw(names.Row("k")) != nil {
			t.Fatal("the entry is still held")
		}
	})
}

func TestCallsDoNotGrowWithTagsOrEntries(t *testing.T) {
	calls := 0
	r := newRig(t).hooked(func(string, string) error { calls++; return nil })
	for _, n := range []int{1, 1000} {
		r.set("k", 0, numbered("t", n)...)
		r.check(r.SetMany(t.Context(), mapped(numbered("k", n), func(key string) store.Entry { return store.Entry{Key: key, Tags: []string{"a"}} })))
		calls = 0
		if r.want(true, "k"); calls != 2 {
			t.Errorf("a read with %d tags took %d calls", n, calls)
		}
		calls = 0
		if r.purge("a"); calls != 7 {
			t.Errorf("a purge of %d entries took %d calls", n, calls)
		}
	}
}

func TestTheLogIsBoundedAndAStormOnOneTagDisplacesNothing(t *testing.T) {
	r := newRig(t)
	ticket := r.ticket("k")
	for range logSize + 1 {
		r.purge("hot")
	}
	r.wantFill(true, ticket, "calm")
	for round := range 10 {
		r.purge(numbered(fmt.Sprint(round, ":"), 300)...)
	}
	if size := len(r.raw(names.Log())); size > 13<<10 {
		t.Fatalf("the log has %d bytes", size)
	}
}

func TestAFillIsNeverReadableAfterAPurgeThatOvertookIt(t *testing.T) {
	for _, step := range [][2]string{
		{"get", names.Marker(everything)}, {"swap", names.Marker(everything)}, {"get", names.Log()},
		{"get", names.Row("k")}, {"swap", names.Row("k")},
	} {
		r := newRig(t)
		r.once(step[0], step[1], func() {
			r.purge("a")
			r.set("sibling", 0, "a")
			r.want(false, "k")
		}).fill(r.ticket("k"), "a")
		r.want(false, "k")
	}
}

func TestAFencedWriteNeverOutlastsAChangeOfItsKeyThatOvertookIt(t *testing.T) {
	for _, step := range [][2]string{{"get", names.Row("k")}, {"get", names.Log()}, {"swap", names.Row("k")}} {
		for _, deletes := range []bool{true, false} {
			r := newRig(t)
			_, err := r.Backend().Lease(t.Context(), []string{"k"}, time.Minute)
			r.check(err)
			r.once(step[0], step[1], func() {
				if r.check(r.Set(t.Context(), "k", []byte("new"), 0)); deletes {
					r.check(r.Delete(t.Context(), "k"))
				}
			}).wantFill(false, r.ticket("k"))
			if found := r.lookup("k"); found.Hit == deletes || !deletes && string(found.Value) != "new" {
				t.Errorf("overtaken before its %s: %+v", step, found)
			}
		}
	}
}

func TestOptionalCallsLeaveAFailedBackendAloneUntilItAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var down atomic.Bool
		r := newRig(t).hooked(func(string, string) error {
			if down.Load() {
				return errors.New("down")
			}
			return nil
		})
		down.Store(true)
		first, second := r.lookup("k").Err, r.lookup("k").Err
		if !errors.Is(first, store.ErrUnavailable) || errors.Is(first, store.ErrDown) || !errors.Is(second, store.ErrDown) {
			t.Errorf("got %v, and then %v", first, second)
		}
		down.Store(false)
		time.Sleep(time.Second)
		r.check(r.lookup("k").Err)
	})
}

func TestProlongingAMarkerDoesNotUndoAPurge(t *testing.T) {
	r := newRig(t)
	r.set("untagged", 2*time.Hour)
	r.set("old", time.Minute, "a")
	r.once("swap", names.Marker("a"), func() { r.purge("a") }).set("new", time.Hour, "a")
	r.want(false, "old")
}

func TestATagIsClosedToFillsDuringItsPurge(t *testing.T) {
	for _, tags := range [][]string{{"a"}, append(numbered("b", mostLocked), "a")} {
		r := newRig(t)
		var during store.Ticket
		r.once("delete", names.Marker("a"), func() {
			during = r.ticket("late")
			r.wantFill(false, r.ticket("k"), "a")
			r.purge("a") // another purger's end does not reopen it
			r.wantFill(false, r.ticket("k"), "a")
			r.wantFill(len(tags) == 1, r.ticket("k"), "unrelated")
		}).purge(tags...)
		r.wantFill(false, during, "a")
		r.wantFill(true, r.ticket("k"), "a")
	}
}

func TestAPurgerWhoseLockEndedStartsOver(t *testing.T) {
	for _, end := range []func(rig){
		func(r rig) { r.advance(time.Minute) },
		func(r rig) { r.lose(names.Log()) },
	} {
		r := newRig(t)
		var ticket store.Ticket
		step := 0
		r.hooked(func(operation, _ string) error {
			switch {
			case step == 0 && operation == "delete":
				end(r)
				ticket, step = r.ticket("page"), 1 // its loader can still read dying entries
			case step == 1:
				step = 2
				r.wantFill(true, ticket, "a")
			}
			return nil
		}).purge("a")
		r.want(false, "page")
	}
}

func TestAPurgeThatOutlastsItsLockEndsUnderALongerOne(t *testing.T) {
	r, deletes := newRig(t), 0
	r.hooked(func(operation, _ string) error {
		if operation == "delete" {
			r.advance(store.DefaultTimeout)
			ticket := r.ticket("k") // which ends a lock that has expired
			if deletes++; deletes > 6 {
				r.wantFill(false, ticket, "t0")
			}
		}
		return nil
	}).purge(numbered("t", 6*perBatch)...)
	if deletes != 12 {
		t.Fatalf("the purge took %d deletes", deletes)
	}
}

func TestAFailedPurgeSaysSoAndClosesItsTagOnlyForAWhile(t *testing.T) {
	synctest.Test(t, failEachCallOfAPurge) // so that tidying up never runs out of time
}

func failEachCallOfAPurge(t *testing.T) {
	broken := errors.New("broken")
	for failing := 1; failing <= 7; failing++ {
		for _, dies := range []bool{false, true} {
			r := newRig(t)
			r.ticket("k")          // which starts the log
			var count atomic.Int32 // probes count too
			_, err := r.hooked(func(string, string) error {
				if calls := int(count.Add(1)); calls == failing || dies && calls > failing {
					return broken
				}
				return nil
			}).Purge(t.Context(), "a")
			if !errors.Is(err, store.ErrIncomplete) || !errors.Is(err, store.ErrUnavailable) || !errors.Is(err, broken) {
				t.Fatalf("with call %d failing: %v", failing, err)
			}
			if dies {
				r.advance(lockSteps * store.DefaultTimeout)
			}
			r.wantFill(true, r.ticket("k"), "a")
		}
	}
}

func TestAPurgeOnAFullBackendFailsButEndsStaleReads(t *testing.T) {
	r := newRig(t)
	r.set("k", 0, "a")
	_, err := r.hooked(func(operation, _ string) error {
		if operation == "swap" {
			return store.ErrFull
		}
		return nil
	}).Purge(t.Context(), "a")
	if !errors.Is(err, store.ErrIncomplete) || !errors.Is(err, store.ErrFull) {
		t.Fatal(err)
	}
	r.want(false, "k")
}

func TestNoCallHangsOnASilentBackend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r = r.on(hooked{r.memory, func(ctx context.Context, _, _ string) error { <-ctx.Done(); return ctx.Err() }})
		_, _, getErr := r.Get(context.Background(), "k")
		_, purgeErr := r.Purge(context.Background(), "a")
		for _, err := range []error{getErr, purgeErr, r.Set(context.Background(), "k", nil, 0)} {
			if !errors.Is(err, store.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded) {
				t.Error(err)
			}
		}
	})
}

type shortReplies struct{ kv.Backend }

func (shortReplies) Get(context.Context, []string) ([][]byte, error) { return nil, nil }

func TestABackendThatBreaksItsContractGivesAnError(t *testing.T) {
	r := newRig(t)
	if _, _, err := r.on(shortReplies{r.memory}).Get(t.Context(), "k"); err == nil {
		t.Fatal("no error")
	}
}
