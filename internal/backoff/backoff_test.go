package backoff

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestPauseDoublesUpToTheMaximum(t *testing.T) {
	policy := Policy{First: 10 * time.Millisecond, Max: time.Second}
	for retry, longest := range map[int]time.Duration{
		-1: 10 * time.Millisecond, 0: 10 * time.Millisecond, 3: 80 * time.Millisecond, 7: time.Second, 1000: time.Second,
	} {
		seen := map[time.Duration]bool{}
		for range 100 {
			pause := policy.Pause(retry)
			if seen[pause] = true; pause < longest/2 || pause > longest {
				t.Fatalf("retry %d: a pause of %v, want half to all of %v", retry, pause, longest)
			}
		}
		if len(seen) == 1 {
			t.Errorf("retry %d has no jitter", retry)
		}
	}
}

func TestWaitEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		policy, start := Policy{First: time.Second, Max: time.Hour}, time.Now()
		if !policy.Wait(ctx, 0) || policy.Wait(ctx, 10) || time.Since(start) != 3*time.Second {
			t.Errorf("the waits took %v", time.Since(start))
		}
	})
}
