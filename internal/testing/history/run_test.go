//go:build unix

package history_test

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/testing/history"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// patience bounds the wait for anything that is sure to happen.
const patience = 2 * time.Minute

// effort says how hard scenarios are played.
type effort struct {
	processes, clients int           // clients of each subject in each process
	rest               time.Duration // see history.Workload
	atOnce             int           // scenarios
}

var (
	short = effort{processes: 2, clients: 3, rest: 70 * time.Millisecond, atOnce: 6}
	long  = effort{processes: 3, clients: 3, atOnce: 4}
)

// run is a scenario under way. The test's own process is number 0, and the
// faults make their calls through it.
type run struct {
	*process
	scenario
	t      *testing.T
	rng    *rand.Rand
	server *testserver.Server
	proxy  *testserver.Proxy

	processes int
	children  []*child // processes 1 and up
	gathered  []record // for each subject, from all processes
	caught    map[subject]bool
	watched   *testserver.Watched      // under Sentinel
	pairs     [][2]*testserver.Process // each primary and its replica
	clock     *testserver.Clock
	excused   []history.Period
	faults    int // how many have struck
}

// play runs the scenario and returns a verdict for each subject.
func (s scenario) play(t *testing.T, seed uint64, e effort) []verdict {
	r := &run{scenario: s, t: t, rng: rand.New(rand.NewPCG(seed, 0)), processes: e.processes}
	r.gathered, r.caught = make([]record, len(s.subjects)), map[subject]bool{}
	plan := plan{Dir: t.TempDir(), Subjects: s.subjects, Timeout: s.timeout, PrimaryStays: s.primaryStays, Workload: history.Workload{
		Seed: seed, Clients: e.clients, Rest: e.rest, NoClear: s.noClear, NoSoft: s.noSoft,
	}}
	s.on.start(r)
	if r.server == nil {
		r.processes, plan.Workload.Clients = 1, e.clients*e.processes
	} else {
		plan.Addrs, plan.Sentinel = r.server.Option.InitAddress, r.watched != nil
	}
	if s.proxied {
		r.proxy, plan.Routes = r.newProxy()
	}

	var err error
	if r.process, err = openProcess(t.Context(), plan); err != nil {
		t.Fatal(err)
	}
	defer r.close()
	for plan.Process = 1; plan.Process < r.processes; plan.Process++ {
		r.children = append(r.children, spawn(t, plan))
	}
	stop := make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() { r.work(context.Background(), stop) })
	func() {
		defer wg.Wait()
		defer close(stop)
		r.strike()
		for _, c := range r.children {
			c.in.Close()
		}
	}()
	r.gather()
	verdicts := make([]verdict, len(s.subjects))
	for i, subject := range s.subjects {
		verdicts[i] = r.judge(subject, r.gathered[i])
	}
	return verdicts
}

// gather collects what the processes have recorded so far.
func (r *run) gather() {
	add := func(records []record) {
		for i, more := range records {
			all := &r.gathered[i]
			all.Ops, all.Surprises = append(all.Ops, more.Ops...), append(all.Surprises, more.Surprises...)
			all.MemoryHits += more.MemoryHits
		}
	}
	add(r.records())
	for _, c := range r.children {
		add(c.records(r.t))
	}
}

// strike alternates the fault with spells of recovery. It goes by progress
// and not by time, so a busy machine makes it slower and no weaker.
func (r *run) strike() {
	r.advance(30)
	for tries := 0; r.faults < r.rounds || r.flawUnseen(); tries++ {
		if tries == 2*r.rounds+50 {
			r.t.Errorf("gave up after %d tries, in which %d faults struck", tries, r.faults)
			return
		}
		if r.fault(r) {
			r.faults++
		}
		r.advance(10)
		for r.succeeded() < r.quota*min(r.faults, r.rounds)/r.rounds {
			r.advance(10)
		}
	}
	r.advance(30)
	for _, in := range r.instances {
		within(patience, func() bool {
			return r.sum(hitsOf, in) >= minHits && r.sum(purgesOf, in) >= minPurges &&
				(in.Layer != tiered || in.memoryHits(r.t.Context()) > 0)
		})
	}
}

// flawUnseen reports a control that has not been caught yet. Most show only by chance.
func (r *run) flawUnseen() bool {
	for i, s := range r.subjects {
		if s.Flaw != "" && !r.caught[s] {
			r.gather()
			if r.caught[s] = len(history.Check(r.gathered[i].Ops, r.excused...).Stale) > 0; !r.caught[s] {
				return true
			}
		}
	}
	return false
}

// advance waits until every subject, in every process, has had that many more
// hits and one more purge.
func (r *run) advance(hits int64) {
	r.t.Helper()
	type goal struct {
		subject      subject
		tally        *history.Tally
		hits, purges int64
	}
	var goals []goal
	for _, in := range r.instances {
		for process := range r.processes {
			tally := in.Database.Tally(process)
			goals = append(goals, goal{in.subject, tally, tally.Hits.Load() + hits, tally.Purges.Load() + 1})
		}
	}
	for _, g := range goals {
		if !within(patience, func() bool { return g.tally.Hits.Load() >= g.hits && g.tally.Purges.Load() >= g.purges }) {
			r.t.Fatalf("%v makes no progress: %d of %d hits, %d of %d purges, %d failures",
				g.subject, g.tally.Hits.Load(), g.hits, g.tally.Purges.Load(), g.purges, g.tally.Failed.Load())
		}
	}
}

func within(limit time.Duration, done func() bool) bool {
	for start := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > limit {
			return false
		}
	}
	return true
}

func opsOf(t *history.Tally) int64    { return t.Ops.Load() }
func hitsOf(t *history.Tally) int64   { return t.Hits.Load() }
func purgesOf(t *history.Tally) int64 { return t.Purges.Load() }
func failedOf(t *history.Tally) int64 { return t.Failed.Load() }

// sum adds up one count of some subjects over all processes.
func (r *run) sum(count func(*history.Tally) int64, instances ...*instance) (n int64) {
	for _, in := range instances {
		for process := range r.processes {
			n += count(in.Database.Tally(process))
		}
	}
	return n
}

// succeeded counts the calls that go towards the quota: those of the controls do
// not.
func (r *run) succeeded() (n int) {
	for _, in := range r.instances {
		if in.Flaw == "" {
			n += int(r.sum(opsOf, in) - r.sum(failedOf, in))
		}
	}
	return n
}

func (r *run) failures() int64 { return r.sum(failedOf, r.instances...) }

// purgeQuiet purges the quiet items of all subjects at once, and reports whether
// all those purges succeeded.
func (r *run) purgeQuiet() bool {
	errs := make([]error, len(r.instances))
	var wg sync.WaitGroup
	for i, in := range r.instances {
		wg.Go(func() { errs[i] = in.Purge(r.t.Context(), history.QuietTag) })
	}
	wg.Wait()
	return !slices.ContainsFunc(errs, func(err error) bool { return err != nil })
}

// inTurn returns a fault that is each of these in turn.
func inTurn(faults ...func(*run) bool) func(*run) bool {
	return func(r *run) bool { return faults[r.faults%len(faults)](r) }
}

func (r *run) newProxy() (*testserver.Proxy, map[string]string) {
	proxy, routes := testserver.NewProxy(r.t, r.server.Addr), map[string]string{}
	for _, node := range r.server.Nodes {
		var err error
		if routes[node.Addr], err = proxy.Route(node.Addr); err != nil {
			r.t.Fatal(err)
		}
	}
	return proxy, routes
}
