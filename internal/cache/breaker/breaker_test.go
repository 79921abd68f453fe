package breaker

import (
	"context"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestOneDeadNodeShutsOutOnlyItsOwnKeys(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var revived atomic.Bool
		dead := func(key string) bool { return groupOf(key)%3 == 0 && !revived.Load() }
		b := New(func(_ context.Context, key string) bool {
			time.Sleep(time.Millisecond)
			return !dead(key)
		})
		defer b.Close()
		expect := func(when string, shut func(key string) bool) {
			t.Helper()
			for i := range 200 {
				if key := strconv.Itoa(i); b.Allows(key) == shut(key) {
					t.Fatalf("%s: Allows(%s) is %v", when, key, b.Allows(key))
				}
			}
		}
		b.Trip(probeKeys()[0])
		expect("before any probe", func(string) bool { return true })
		time.Sleep(time.Minute)
		expect("after the probes", dead)
		b.Trip(probeKeys()[3])
		expect("after a failure that was known", dead)
		revived.Store(true)
		time.Sleep(2 * longPause)
		expect("after recovery", dead)
	})
}

func TestProbesAreFewAndEndWithClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var probes atomic.Int64
		b := New(func(context.Context, string) bool { probes.Add(1); return false })
		for range 100 {
			b.Trip("k")
		}
		time.Sleep(10 * time.Second)
		b.Close()
		if n := probes.Load(); n > int64(25*groups) {
			t.Fatalf("%d probes in 10 s", n)
		}
	})
}
