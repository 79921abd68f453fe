package kvstore

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

// unreliable is a Memory whose subscriptions can fall silent or break.
type unreliable struct {
	*kv.Memory
	silent, broken atomic.Bool
}

func (u *unreliable) Subscribe(ctx context.Context, channel string, receive func([]byte)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	deaf := false // for good, because a subscription may not skip
	return u.Memory.Subscribe(ctx, channel, func(message []byte) {
		if u.broken.Load() {
			cancel()
		}
		if deaf = deaf || u.silent.Load() || u.broken.Load(); !deaf {
			receive(message)
		}
	})
}

// tier holds one copy, as a memory tier would.
type tier struct {
	mu      sync.Mutex
	held    bool
	trusted time.Time
}

func (c *tier) with(do func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	do()
}

func (c *tier) want(t *testing.T, served, trusted bool) {
	t.Helper()
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	if trusts := time.Now().Before(c.trusted); trusts != trusted || (trusts && c.held) != served {
		t.Fatalf("the copy is held: %v, trusted: %v", c.held, trusts)
	}
}

func (r rig) tier() *tier {
	c := &tier{}
	_, err := r.Backend().Watch(store.Watcher{
		Notify: func(store.Notice) { c.with(func() { c.held = false }) },
		Trust:  func(until time.Time) { c.with(func() { c.trusted = until }) },
	})
	r.check(err)
	c.with(func() { c.held = true })
	return c
}

func TestATierServesNothingMissedWhileTheBusWasDown(t *testing.T) {
	for _, silently := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t)
			bus := &unreliable{Memory: r.memory}
			c := r.on(bus).tier()
			time.Sleep(time.Minute)
			c.want(t, true, true)

			bus.silent.Store(silently)
			bus.broken.Store(!silently)
			r.purge("a")
			c.want(t, false, false)

			bus.silent.Store(false)
			bus.broken.Store(false)
			time.Sleep(10 * time.Second)
			c.want(t, false, true)
		})
	}
}

func TestAnUnreadableNoticeDropsTheTier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		c := r.tier()
		r.check(r.memory.Publish(t.Context(), names.Channel(), []byte("\x02later format")))
		c.want(t, false, true)
	})
}

func TestAFailedChangeIsAnnouncedAllTheSame(t *testing.T) {
	for _, failing := range []string{"swap", "publish"} {
		synctest.Test(t, func(t *testing.T) {
			r, failed := newRig(t), false
			c := r.tier()
			writer := r.hooked(func(operation, key string) error {
				if operation == failing && (operation == "publish" || key == names.Row("k")) && !failed {
					failed = true
					return errors.New("broken")
				}
				return nil
			})
			var own []store.Notice
			_, err := writer.Backend().Watch(store.Watcher{Local: true, Notify: func(n store.Notice) { own = append(own, n) }})
			r.check(err)
			_, err = writer.Backend().Write(t.Context(), []store.Entry{{Key: "k"}})
			if !errors.Is(err, store.ErrUnavailable) || len(own) != 1 {
				t.Fatalf("error %v, notices %+v", err, own)
			}
			c.want(t, false, true)
		})
	}
}

// slow is a Memory whose messages take a while to arrive.
type slow struct {
	*kv.Memory
	delay time.Duration
}

func (s slow) Subscribe(ctx context.Context, channel string, receive func([]byte)) error {
	return s.Memory.Subscribe(ctx, channel, func(message []byte) {
		time.Sleep(s.delay)
		receive(message)
	})
}

func (r rig) wantPurgeToTake(least, most time.Duration) {
	r.t.Helper()
	start := time.Now()
	if r.purge("a"); time.Since(start) < least || time.Since(start) > most {
		r.t.Fatalf("the purge took %v, want %v to %v", time.Since(start), least, most)
	}
}

func TestAChangeWaitsForEveryTierAndNoLonger(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.wantPurgeToTake(0, 0)
		quick, late := r.on(r.memory), r.on(slow{r.memory, 30 * time.Millisecond})
		tiers := []*tier{r.tier(), quick.tier(), late.tier()}
		r.wantPurgeToTake(30*time.Millisecond, 200*time.Millisecond)
		for _, c := range tiers {
			c.want(t, false, true)
		}
		r.check(quick.Close())
		r.check(late.Close())
		r.wantPurgeToTake(0, 0)
	})
}

func TestATierThatIsCutOffDelaysOneChange(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		var cut atomic.Bool
		bus := &unreliable{Memory: r.memory}
		c := r.on(struct {
			kv.Backend
			kv.Broadcaster
		}{hooked{r.memory, func(context.Context, string, string) error {
			if cut.Load() {
				return errors.New("cut off")
			}
			return nil
		}}, bus}).tier()
		cut.Store(true)
		bus.silent.Store(true)
		r.wantPurgeToTake(time.Second, 1100*time.Millisecond)
		c.want(t, false, false)
		r.wantPurgeToTake(0, 0)
	})
}

func TestAChangeWaitsForTiersThatTheLostListHad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.wantPurgeToTake(0, 0)
		c := r.on(slow{r.memory, 30 * time.Millisecond}).tier()
		r.check(r.memory.Delete(t.Context(), []string{keyname.OnBackend(r.Backend().Options().Namespace).Tiers()}))
		r.wantPurgeToTake(time.Second, 1100*time.Millisecond)
		c.want(t, false, true)
		r.wantPurgeToTake(0, 200*time.Millisecond)
	})
}
