package cache

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/tasks"
)

const (
	reportEvery   = 3 * time.Second
	reportTimeout = time.Second

	// Between two reports, the first exactHits hits in memory are counted one by one.
	// After that one in sampleWeight is, so that busy cores do not contend for the counter.
	exactHits    = 1 << 16
	sampleWeight = 256
)

// reported names the events that tagctl top shows.
var reported = map[event]string{
	memoryHit: store.MemoryHits, storeHit: store.StoreHits, miss: store.Misses,
	loadBegun: store.Loads, loadFailed: store.LoadErrors, notStored: store.Unstored,
}

// tally is what a cache has counted since its last report. The first count sets a
// timer, so an idle cache has no goroutine and sends nothing.
type tally struct {
	sampling atomic.Bool
	_        [128]byte // each hit reads the cache line above, so counting must not write to it

	events [len(events)]atomic.Int64
	due    atomic.Bool // the timer is set
	timer  *time.Timer

	mu         sync.Mutex
	report     store.Report // the rarer counts
	loadMicros atomic.Int64
}

func (t *tally) count(e event) {
	if t.events[e].Add(1) == 1 {
		t.schedule()
	}
}

// memoryHit counts a hit at a time that the tier has read anyway. A hash of that picks
// the sample, as a random number would add a tenth to the hit's cost.
func (t *tally) memoryHit(now time.Duration) {
	const golden = 0x9e3779b97f4a7c15 // Fibonacci hashing
	if !t.sampling.Load() || uint64(now)*golden < 1<<64/sampleWeight {
		t.addMemoryHit()
	}
}

func (t *tally) addMemoryHit() {
	n := int64(1)
	if t.sampling.Load() {
		n = sampleWeight
	}
	switch t.events[memoryHit].Add(n) {
	case n:
		t.schedule()
	case exactHits:
		t.sampling.Store(true)
	}
}

func (t *tally) schedule() {
	if !t.due.Load() && !t.due.Swap(true) {
		t.timer.Reset(reportEvery)
	}
}

// edit changes the next report.
func (t *tally) edit(change func(*store.Report)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(&t.report)
	t.schedule()
}

// take returns the counts and starts anew.
func (t *tally) take() store.Report {
	t.due.Store(false) // first, so that a count that comes too late for this report sets the timer
	t.mu.Lock()
	report := t.report
	t.report = store.Report{Counts: store.Counts{}}
	t.mu.Unlock()
	for e, name := range reported {
		report.Counts.Add(name, int(t.events[e].Swap(0)))
	}
	t.sampling.Store(false)
	report.Counts.Add(store.LoadMicros, int(t.loadMicros.Swap(0)))
	return report
}

// startReports sends reports in the background until group is closed.
func (o *observer) startReports(group *tasks.Group) {
	o.tally.report.Counts = store.Counts{}
	o.tally.timer = time.AfterFunc(reportEvery, func() { group.Go(o.sendReport) })
	o.tally.timer.Stop()
}

// sendReport hands over what has been counted. It does not retry, as the counts of a
// report that failed may have arrived.
func (o *observer) sendReport() {
	report := o.tally.take()
	if report.Cache = o.name; len(report.Counts) == 0 && report.Checked == 0 {
		return
	}
	// At a deadline, rueidis may close the connection, which callers share.
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	defer time.AfterFunc(reportTimeout, cancel).Stop()
	switch err := o.store.Report(ctx, report); {
	case err == nil, errors.Is(err, store.ErrReadOnly):
	case report.Checked > 0:
		o.fault(ctx, auditFailed, err)
	default: // nobody asked for these counts, so their loss is no fault
		o.logger.DebugContext(ctx, "tagevict: counts were not reported", "error", err)
	}
}
