package breaker

import (
	"context"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyKeysThatFailAreKeptOut(t *testing.T) {
	for name, dead := range map[string]func(key string) bool{
		"one key":              func(key string) bool { return key == "bad" },
		"all the made-up keys": func(key string) bool { return key == "bad" || strings.HasPrefix(key, "tagevict") },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var revived atomic.Bool
				b := New(func(_ context.Context, key string) bool {
					time.Sleep(time.Millisecond)
					return revived.Load() || !dead(key)
				})
				defer b.Close()
				b.Trip(5*time.Second, "bad")
				if b.Allows("good") {
					t.Fatal("a call is allowed after a timeout, before any probe")
				}
				time.Sleep(time.Second)
				for i := range 1000 {
					if !b.Allows(strconv.Itoa(i)) || b.Allows("bad") || b.Timeout() != ShortTimeout {
						t.Fatalf("after %d steps: healthy key %v, failed key %v, timeout %v", i, b.Allows(strconv.Itoa(i)), b.Allows("bad"), b.Timeout())
					}
					time.Sleep(100 * time.Millisecond)
				}
				revived.Store(true)
				time.Sleep(time.Second)
				if !b.Allows("bad") || b.Timeout() != 0 {
					t.Fatal("the outage did not end")
				}
			})
		})
	}
}

func TestOutageEndsOnAStoreThatIsSlowOrLosesProbes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var latency atomic.Int64
		latency.Store(int64(1000 * time.Hour))
		b := New(func(ctx context.Context, _ string) bool {
			select {
			case <-time.After(time.Duration(latency.Load())):
				return true
			case <-ctx.Done():
				return false
			}
		})
		defer b.Close()
		b.Trip(0, "k")
		time.Sleep(time.Minute)
		if b.Allows("other") {
			t.Fatal("calls are allowed although no probe is answered")
		}
		latency.Store(int64(3 * time.Second))
		time.Sleep(10 * time.Second)
		if !b.Allows("k") || b.Timeout() != 0 {
			t.Fatal("the outage did not end")
		}
	})
}

func TestProbesAndFailedKeysAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var probes atomic.Int64
		b := New(func(context.Context, string) bool { probes.Add(1); return false })
		for i := range 3 * maxFailed {
			b.Trip(0, strconv.Itoa(i))
		}
		time.Sleep(10 * time.Second)
		b.Close()
		if n, kept := probes.Load(), len(b.outage.Load().failed); n > 2000 || kept > maxFailed {
			t.Fatalf("%d probes in 10 s, and %d keys kept", n, kept)
		}
	})
}
