package purgehistory

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

var (
	errDown    = fmt.Errorf("down%.0w", store.ErrUnavailable)
	errRefused = errors.New("refused")
)

// rig is a queue with room for three records, which it sends two at a time.
type rig struct {
	*queue
	mu  sync.Mutex
	err error
	log []string
}

func newRig(err error) *rig {
	r := &rig{err: err}
	r.queue = newQueue(func(_ context.Context, records []pending) (int, error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		var ids []uint64
		for _, record := range records[:min(len(records), 2)] {
			ids = append(ids, record.id)
		}
		if r.err == nil {
			r.log = append(r.log, fmt.Sprint(ids))
		}
		return len(ids), r.err
	}, func(n int, cause error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.log = append(r.log, fmt.Sprint("dropped ", n, ": ", cause))
	})
	return r
}

func (r *rig) add(items ...int) {
	for _, item := range items {
		r.queue.add(pending{data: make([]byte, maxPendingBytes/4), id: uint64(item)})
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
		r.close()
		r.add(5)
		r.want(t, "[1]", "[2 3]", "[4]")
	})
}

func TestAnOutageLosesOnlyTheOldestItemsThatWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(errDown)
		defer r.close()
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
		r.close()
		r.want(t, "dropped 1: refused", "[5]", "dropped 4: refused")
	})
}

func TestAQueueThatNobodyClosesGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(errDown)
		r.add(1)
		time.Sleep(retryFor - time.Second)
		r.want(t)
		r.sender.Wait()
		r.want(t, "dropped 1: down")
	})
}
