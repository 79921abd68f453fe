package background

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

var (
	errDown    = errors.New("down")
	errRefused = errors.New("refused")
)

// rig is a Writer of up to three numbers, which it sends two at a time.
type rig struct {
	*Writer[int]
	mu  sync.Mutex
	err error
	log []string
}

func newRig(err error) *rig {
	r := &rig{err: err}
	r.Writer = NewWriter(Config[int]{
		Capacity: 3, Interval: time.Second,
		Send: func(_ context.Context, items []int) (int, error) {
			r.mu.Lock()
			defer r.mu.Unlock()
			n := min(len(items), 2)
			if r.err == nil {
				r.log = append(r.log, fmt.Sprint(items[:n]))
			}
			return n, r.err
		},
		Retry: func(err error) bool { return errors.Is(err, errDown) },
		Dropped: func(n int, cause error) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.log = append(r.log, fmt.Sprint("dropped ", n, ": ", cause))
		},
	})
	return r
}

func (r *rig) add(items ...int) {
	for _, item := range items {
		r.Add(item, 1)
		synctest.Wait()
	}
}

func (r *rig) mend() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.err = nil
}

func (r *rig) want(t *testing.T, log ...string) {
	t.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.log, log) {
		t.Errorf("got %q, want %q", r.log, log)
	}
}

func TestTheFirstItemIsSentAtOnceAndLaterOnesTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(nil)
		r.add(1, 2, 3, 4)
		r.want(t, "[1]")
		r.Close()
		r.add(5)
		r.want(t, "[1]", "[2 3]", "[4]")
	})
}

func TestAnOutageLosesOnlyTheOldestItemsThatWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(errDown)
		defer r.Close()
		r.add(1, 2, 3, 4, 5, 6)
		time.Sleep(time.Minute)
		r.mend()
		time.Sleep(time.Minute)
		r.want(t, "[1]", "dropped 2: <nil>", "[4 5]", "[6]")
	})
}

func TestRefusedItemsAreDroppedAndLaterOnesAreStillTried(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(errRefused)
		for item := range 5 {
			r.add(item)
			time.Sleep(2 * time.Second)
		}
		r.mend()
		r.add(5)
		r.Close()
		r.want(t, "dropped 1: refused", "[5]", "dropped 4: refused")
	})
}

func TestAWriterThatNobodyClosesGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(errDown)
		r.add(1)
		time.Sleep(retryFor - time.Second)
		r.want(t)
		r.sender.Wait()
		r.want(t, "dropped 1: down")
	})
}
