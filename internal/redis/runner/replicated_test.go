package runner

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestWAITLeavesTheCallerTimeToFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := New(nil, 4*time.Second)
		for left, want := range map[time.Duration]time.Duration{time.Hour: 3 * time.Second, 2 * time.Second: time.Second, 0: time.Millisecond} {
			ctx, cancel := context.WithTimeout(t.Context(), left)
			step, end := r.Step(ctx)
			if got := r.patience(step); got != want {
				t.Errorf("with %v left, WAIT gets %v, want %v", left, got, want)
			}
			end()
			cancel()
		}
	})
}
