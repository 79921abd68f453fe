package batch

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// gated is a queue that doubles numbers. Each send waits for the gate.
type gated struct {
	*Queue[int, int]
	gate chan struct{}
	sent chan []int
}

func newGated(capacity int) gated {
	g := gated{gate: make(chan struct{}), sent: make(chan []int, 100)}
	g.Queue = New(2, capacity, func(_ context.Context, requests []int) (results []int) {
		g.sent <- requests
		<-g.gate
		for _, n := range requests {
			results = append(results, 2*n)
		}
		return results
	})
	return g
}

// call starts a caller and lets it get as far as it can.
func (g gated) call(ctx context.Context, t *testing.T, n int, wantErr error) {
	go func() {
		if got, err := g.Do(ctx, n, 1); !errors.Is(err, wantErr) || err == nil && got != 2*n {
			t.Errorf("Do(%d) = %d, %v; want error %v", n, got, err, wantErr)
		}
	}()
	synctest.Wait()
}

func (g gated) wantSent(t *testing.T, want ...[]int) {
	t.Helper()
	synctest.Wait()
	var got [][]int
	for len(g.sent) > 0 {
		got = append(got, <-g.sent)
	}
	if !slices.EqualFunc(got, want, slices.Equal) {
		t.Errorf("sent %v, want %v", got, want)
	}
}

func TestLoneCallerIsNotDelayed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, start := newGated(10), time.Now()
		close(g.gate)
		if got, err := g.Do(t.Context(), 21, 1); got != 42 || err != nil || time.Since(start) != 0 {
			t.Errorf("Do(21) = %d, %v after %v", got, err, time.Since(start))
		}
	})
}

func TestWaitingCallersShareASend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGated(3)
		for n := 1; n <= 5; n++ {
			g.call(context.Background(), t, n, nil)
		}
		g.wantSent(t, []int{1}, []int{2}, []int{3, 4, 5})
		g.call(context.Background(), t, 6, nil)
		g.call(context.Background(), t, 7, nil)
		g.wantSent(t)
		close(g.gate)
		g.Wait()
		g.wantSent(t, []int{6, 7})
	})
}

func TestBatchNeverOutweighsItsCapacity(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGated(5)
		for n := 1; n <= 5; n++ {
			go func() { _, _ = g.Do(t.Context(), n, 2) }()
			synctest.Wait()
		}
		g.wantSent(t, []int{1}, []int{2}, []int{3, 4})
		close(g.gate)
		g.Wait()
		g.wantSent(t, []int{5})
	})
}

func TestCancelledCallerLeavesTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGated(10)
		g.call(t.Context(), t, 1, nil)
		g.call(t.Context(), t, 2, nil)
		early, cancelEarly := context.WithCancel(t.Context())
		late, cancelLate := context.WithCancel(t.Context())
		g.call(early, t, 3, context.Canceled)
		g.call(late, t, 4, context.Canceled)
		g.call(t.Context(), t, 5, nil)
		cancelEarly()
		synctest.Wait()
		g.gate <- struct{}{}
		g.wantSent(t, []int{1}, []int{2}, []int{4, 5})
		cancelLate()
		synctest.Wait()
		close(g.gate)
		g.Wait()
	})
}

func TestBatchOfCancelledCallersIsNotSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGated(10)
		g.call(t.Context(), t, 1, nil)
		g.call(t.Context(), t, 2, nil)
		ctx, cancel := context.WithCancel(t.Context())
		g.call(ctx, t, 3, context.Canceled)
		cancel()
		synctest.Wait()
		close(g.gate)
		g.Wait()
		g.wantSent(t, []int{1}, []int{2})
	})
}
