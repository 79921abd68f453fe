//go:build unix

package history_test

import (
	"bytes"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tagevict/tagevict/internal/testing/history"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// killInstance kills a process in mid-work, whose tiers still have their leases, and
// starts another in its place.
func killInstance(r *run) bool {
	r.advance(40) // its tiers fill with quiet items
	r.gather()
	victim, plan := r.rng.IntN(len(r.children)), r.plan
	r.children[victim].kill()
	purged := r.purgeQuiet()
	plan.Process = 1 + victim
	r.children[victim] = spawn(r.t, plan)
	return purged
}

// freezeInstance stops a process in mid-work, until the others have given up on its
// tiers and have made more changes without them.
func freezeInstance(r *run) bool {
	r.advance(40)
	victim := r.children[r.rng.IntN(len(r.children))]
	if err := victim.cmd.Process.Signal(syscall.SIGSTOP); err != nil {
		r.t.Fatal(err)
	}
	defer func() { _ = victim.cmd.Process.Signal(syscall.SIGCONT) }()
	purged := r.purgeQuiet()
	for _, in := range r.instances {
		for n := range 8 {
			_ = in.Delete(r.t.Context(), "item:"+strconv.Itoa(n)) // the history has any error
		}
	}
	return purged
}

// killPurger has another process purge a wide tag, kills it when some entries
// are gone and some are left, and repeats its purge. Each round takes the next
// subject.
func killPurger(r *run) bool {
	in := r.instances[r.faults%len(r.instances)]
	// On one server a purge has steps only if its tag is big. A Cluster's has
	// them anyway, node by node.
	keys := make([]string, 2500)
	if len(r.server.Nodes) > 1 {
		keys = keys[:200]
	}
	for i := range keys {
		keys[i] = "bulk:" + strconv.Itoa(i)
	}
	sample := keys[:100]
	read := func(key string) error {
		_, err := in.Get(r.t.Context(), key)
		return err
	}
	if each(keys, func(key string) error { return in.Set(r.t.Context(), key, time.Hour, history.WideTag) }) != nil ||
		each(sample, read) != nil { // into the memory tier
		return false
	}
	halfway := r.interrupt(in.subject, func() (some, all bool) {
		left, err := in.store.GetMany(r.t.Context(), sample...)
		return err == nil && len(left) < len(sample), err == nil && len(left) == 0
	})
	r.advance(10)
	if !within(patience, func() bool { return in.Purge(r.t.Context(), history.WideTag) == nil }) {
		r.t.Fatalf("%v cannot finish the dead process's purge", in.subject)
	}
	return each(keys, read) == nil && halfway
}

// interrupt lets a new process's purge through one request at a time, until it
// has removed some entries, and kills it. It reports whether that was before it
// had removed all.
func (r *run) interrupt(s subject, gone func() (some, all bool)) bool {
	plan := r.plan
	plan.Process, plan.Subjects, plan.PurgeOnly, plan.Timeout = history.MaxProcesses-1, []subject{s}, history.WideTag, patience
	var proxy *testserver.Proxy
	proxy, plan.Routes = r.newProxy()
	victim := spawn(r.t, plan)

	held, dead := make(chan chan struct{}), make(chan struct{})
	proxy.OnRequest(func(link *testserver.Link, request []byte) {
		if !bytes.Contains(request, []byte("EVAL")) {
			return
		}
		release := make(chan struct{})
		select {
		case held <- release:
		case <-dead:
		}
		select {
		case <-release:
		case <-dead:
			link.Kill()
		}
	})
	defer close(dead)
	defer victim.kill()
	victim.in.Close()
	var some, all bool
	within(patience, func() bool {
		var next chan struct{}
		select {
		case next = <-held:
		default:
		}
		if some, all = gone(); !some && next != nil {
			close(next)
		}
		return some
	})
	return some && !all
}

func each(keys []string, call func(key string) error) error {
	var group errgroup.Group
	group.SetLimit(64)
	for _, key := range keys {
		group.Go(func() error { return call(key) })
	}
	return group.Wait()
}
