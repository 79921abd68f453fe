package kvstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

// timestamp is a time in microseconds since 1970. Unlike nanoseconds, these hold
// the sum of any two TTLs.
type timestamp int64

const never timestamp = math.MaxInt64

// add rounds d, which is not negative or is NoExpiry, up to milliseconds.
func (m timestamp) add(d time.Duration) timestamp {
	if m == never || d == limits.NoExpiry {
		return never
	}
	return m + timestamp(limits.Millis(d)*1000)
}

func (m timestamp) since(earlier timestamp) time.Duration {
	const longest = timestamp(math.MaxInt64 / time.Millisecond * 1000)
	return time.Duration(min(m-earlier, longest)) * time.Microsecond
}

// item returns the write that keeps value until a time.
func item(key string, value []byte, until, now timestamp) kv.Item {
	if until == never {
		return kv.Item{Key: key, Value: value}
	}
	return kv.Item{Key: key, Value: value, TTL: time.Duration(max(limits.Millis(until.since(now)), 1)) * time.Millisecond}
}

// backend bounds each call in time, skips empty batches, checks the replies,
// gives every error a kind and tells the breaker.
type backend struct {
	kv.Backend
	timeout time.Duration
	breaker *store.Breaker
}

func (b backend) now() timestamp { return timestamp(b.Now().UnixMicro()) }

func (b backend) get(ctx context.Context, keys []string) (values [][]byte, err error) {
	err = b.call(ctx, len(keys), func(step context.Context) error {
		if values, err = b.Get(step, keys); err == nil && len(values) != len(keys) {
			err = fmt.Errorf("the backend's Get returned %d values for %d keys", len(values), len(keys))
		}
		return err
	})
	return values, err
}

func (b backend) set(ctx context.Context, items []kv.Item) error {
	return b.call(ctx, len(items), func(step context.Context) error { return b.Set(step, items) })
}

func (b backend) delete(ctx context.Context, keys []string) (unconfirmed error) {
	for batch := range slices.Chunk(keys, perBatch) {
		err := b.call(ctx, len(batch), func(step context.Context) error { return b.Delete(step, batch) })
		if !tookEffect(err) {
			return err
		}
		unconfirmed = cmp.Or(unconfirmed, err)
	}
	return unconfirmed
}

func (b backend) swap(ctx context.Context, swaps []kv.Swap) (swapped []bool, err error) {
	err = b.call(ctx, len(swaps), func(step context.Context) error {
		if swapped, err = b.CompareAndSwap(step, swaps); err == nil && len(swapped) != len(swaps) {
			err = fmt.Errorf("the backend's CompareAndSwap returned %d results for %d keys", len(swapped), len(swaps))
		}
		return err
	})
	return swapped, err
}

// An attempt at a swap fails only because another one succeeded.
const mostConflicts, conflictsWithoutPause = 100, 3

var afterConflict = backoff.Policy{First: 100 * time.Microsecond, Max: 40 * time.Millisecond}

// update applies change to the value of each key atomically, and stores the items for
// which it returns true. change may run several times for a key; its last run is the
// one that counts.
func (b backend) update(ctx context.Context, keys []string, change func(i int, stored []byte, now timestamp) (kv.Item, bool)) error {
	for from, to := range batches(keys) {
		var pending []int
		for i := from; i < to; i++ {
			pending = append(pending, i)
		}
		for try := 0; len(pending) > 0; try++ {
			if try == mostConflicts {
				return fmt.Errorf("%w: too many concurrent changes of one key", store.ErrUnavailable)
			} else if try > conflictsWithoutPause {
				afterConflict.Wait(ctx, try-conflictsWithoutPause-1) // the next call reports the end of ctx
			}
			stored, err := b.get(ctx, mapped(pending, func(i int) string { return keys[i] }))
			if err != nil {
				return err
			}
			var changed []int
			var swaps []kv.Swap
			now := b.now()
			for j, i := range pending {
				if item, ok := change(i, stored[j], now); ok {
					changed, swaps = append(changed, i), append(swaps, kv.Swap{Item: item, Old: stored[j]})
				}
			}
			swapped, err := b.swap(ctx, swaps)
			if err != nil {
				return err
			}
			pending = pending[:0]
			for j, i := range changed {
				if !swapped[j] {
					pending = append(pending, i)
				}
			}
		}
	}
	return nil
}

func (b backend) call(ctx context.Context, batch int, do func(step context.Context) error) (err error) {
	if batch == 0 || ctx.Err() != nil {
		return ctx.Err()
	}
	defer func() {
		if !tookEffect(err) {
			b.breaker.Note(err)
		}
	}()
	step, cancel := context.WithTimeout(ctx, b.timeout)
	defer cancel()
	err = do(step)
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case step.Err() != nil:
		return fmt.Errorf("%w: no answer within %v", store.ErrUnavailable, b.timeout)
	case errors.Is(err, store.ErrFull), errors.Is(err, store.ErrDenied),
		errors.Is(err, store.ErrUnsupported), errors.Is(err, store.ErrUnavailable):
		return err
	}
	return fmt.Errorf("%w: %w", store.ErrUnavailable, err)
}
