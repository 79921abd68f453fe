// Package breaker keeps callers away from a store that does not answer, and
// finds out in the background when it does again.
//
// Keys are grouped as a Cluster's shards are. A failure shuts every group, as
// the whole server is the likeliest cause. Each then reopens when its own probe
// is answered, so one dead node does not keep the others out of use.
package breaker

import (
	"context"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict/internal/redis/keyname"
)

const (
	groups    = keyname.ClusterShards
	allGroups = 1<<groups - 1

	firstPause = 25 * time.Millisecond
	longPause  = 500 * time.Millisecond

	// patience is how long a suspected store has to answer.
	patience = time.Second
)

func groupOf(key string) int { return keyname.ShardOf(key, groups) }

// probeKeys has a key of each group.
var probeKeys = sync.OnceValue(func() (keys [groups]string) {
	for n := 0; slices.Contains(keys[:], ""); n++ {
		key := "tagevict-probe:" + strconv.Itoa(n)
		keys[groupOf(key)] = key
	}
	return keys
})

// Breaker is safe for concurrent use.
type Breaker struct {
	probe func(ctx context.Context, key string) (answered bool)

	shut      atomic.Uint64 // a bit for each group; each set bit has one prober
	suspected atomic.Bool

	mu     sync.Mutex // orders new goroutines against Close
	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup
}

// New returns a Breaker that lets everything through. probe must make a
// harmless call for a key that nobody else uses.
func New(probe func(ctx context.Context, key string) (answered bool)) *Breaker {
	b := &Breaker{probe: probe}
	b.ctx, b.cancel = context.WithCancel(context.Background())
	return b
}

// Allows reports whether a call for key is worth making.
func (b *Breaker) Allows(key string) bool {
	shut := b.shut.Load()
	return shut == 0 || shut&(1<<groupOf(key)) == 0
}

// Trip notes that a call for keys found the store unavailable.
func (b *Breaker) Trip(keys ...string) {
	if !slices.ContainsFunc(keys, b.Allows) {
		return
	}
	before := b.shut.Swap(allGroups)
	for group := range groups {
		if before&(1<<group) == 0 {
			b.start(func() { b.reopen(group) })
		}
	}
}

func (b *Breaker) reopen(group int) {
	for pause := firstPause; !b.probe(b.ctx, probeKeys()[group]); pause = min(2*pause, longPause) {
		select {
		case <-b.ctx.Done():
			return
		case <-time.After(pause):
		}
	}
	b.shut.And(^uint64(1 << group))
}

// Suspect notes that a caller's own deadline ended a call for keys. That says
// little, but if all deadlines are shorter than the store's timeout, it is the
// only sign of a silent server. confirmed is called if a probe fails too.
func (b *Breaker) Suspect(keys []string, confirmed func()) {
	if !b.suspected.CompareAndSwap(false, true) {
		return
	}
	var asked [groups]bool
	for _, key := range keys {
		asked[groupOf(key)] = true
	}
	b.start(func() {
		defer b.suspected.Store(false)
		for group, key := range probeKeys() {
			if asked[group] && !b.answersSoon(key) && b.ctx.Err() == nil {
				b.Trip(key)
				confirmed()
				return
			}
		}
	})
}

func (b *Breaker) answersSoon(key string) bool {
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	return b.probe(ctx, key)
}

func (b *Breaker) start(task func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ctx.Err() == nil {
		b.wg.Go(task)
	}
}

// Close ends the probes and waits for them.
func (b *Breaker) Close() {
	b.mu.Lock()
	b.cancel()
	b.mu.Unlock()
	b.wg.Wait()
}
