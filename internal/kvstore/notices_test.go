package kvstore

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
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
	_, err := r.Watch(tagevict.WatchRequest{
		Notify: func(tagevict.Notice) { c.with(func() { c.held = false }) },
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
			if silently {
				time.Sleep(time.Second)
			}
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
	for _, failing := range []string{"set", "publish"} {
		synctest.Test(t, func(t *testing.T) {
			r, failed := newRig(t), false
			c := r.tier()
			writer := r.hooked(func(operation, _ string) error {
				if operation == failing && !failed {
					failed = true
					return errors.New("broken")
				}
				return nil
			})
			var own []tagevict.Notice
			_, err := writer.Watch(tagevict.WatchRequest{Local: true, Notify: func(n tagevict.Notice) { own = append(own, n) }})
			r.check(err)
			_, err = writer.Write(t.Context(), tagevict.WriteRequest{Entries: []tagevict.Entry{{Key: "k"}}, Source: 7})
			if !errors.Is(err, tagevict.ErrUnavailable) || len(own) != 1 || own[0].Source != 0 {
				t.Fatalf("error %v, notices %+v", err, own)
			}
			c.want(t, false, true)
		})
	}
}
