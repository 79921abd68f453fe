package storetest

import (
	"slices"
	"sync"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned"
)

// watcher collects what Watch reports.
type watcher struct {
	stop func()

	mu      sync.Mutex
	notices []tagevict.Notice
	trusted time.Time
	trusts  int
}

func (r *rig) watch(local bool) *watcher {
	r.Helper()
	w := &watcher{}
	var err error
	w.stop, err = r.store.Watch(tagevict.WatchRequest{
		Local: local,
		Notify: func(n tagevict.Notice) {
			n.Keys, n.Tags = slices.Clone(n.Keys), slices.Clone(n.Tags)
			w.mu.Lock()
			defer w.mu.Unlock()
			w.notices = append(w.notices, n)
		},
		Trust: func(until time.Time) {
			if ahead := time.Until(until); ahead > time.Second {
				r.Errorf("trust reaches %v ahead", ahead)
			}
			w.mu.Lock()
			defer w.mu.Unlock()
			w.trusted = until
			w.trusts++
		},
	})
	r.check(err)
	r.Cleanup(w.stop)
	return w
}

// take returns the notices since the last call.
func (w *watcher) take() []tagevict.Notice {
	w.mu.Lock()
	defer w.mu.Unlock()
	notices := w.notices
	w.notices = nil
	return notices
}

func (w *watcher) trust() (until time.Time, calls int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.trusted, w.trusts
}

// awaitTrust waits until every change up to now must have been reported.
func (r *rig) awaitTrust(w *watcher) {
	r.Helper()
	now := time.Now()
	eventually(r.T, "the watcher has trust", func() bool {
		until, _ := w.trust()
		return until.After(now.Add(time.Second))
	})
}

// names reports whether a notice has the name as a key or tag, as its first
// letter says. "*" stands for a notice of everything.
func names(notices []tagevict.Notice, name string) bool {
	return slices.ContainsFunc(notices, func(n tagevict.Notice) bool {
		return name[0] == 'k' && slices.Contains(n.Keys, name) || name[0] == 't' && slices.Contains(n.Tags, name) || name == "*" && n.All
	})
}

// announced has each kind of change, with the name that it must announce.
var announced = []struct {
	name   string
	change func(r *rig, name string)
}{
	{"k set\xff", func(r *rig, name string) { r.set(name, "a") }},
	{"k batch", func(r *rig, name string) { r.setMany([]string{"other", name}) }},
	{"k filled", func(r *rig, name string) { r.wantAdmitted(r.wantLease(name)) }},
	{"k prolonged", func(r *rig, name string) { r.expire(name, 2*long, true) }},
	{"k deleted", func(r *rig, name string) { r.delete("unknown", name) }},
	{"t purged\x00", func(r *rig, name string) { r.purge(0, "unknown", name) }},
}

var noticeCases = map[string]func(*rig){
	"a store's own change is announced before the call returns": func(r *rig) {
		r.set("k prolonged")
		w := r.watch(true)
		for _, a := range announced {
			a.change(r, a.name)
			if notices := w.take(); !names(notices, a.name) || names(notices, "*") {
				r.Errorf("the change of %q gave %+v", a.name, notices)
			}
		}
		r.check(failure(r.store.Clear(r.Context())))
		if notices := w.take(); !names(notices, "*") {
			r.Errorf("Clear gave %+v", notices)
		}
	},
	"a writer can tell its own notice": func(r *rig) {
		w := r.watch(true)
		r.check(failure(r.store.Write(r.Context(), tagevict.WriteRequest{Entries: []tagevict.Entry{{Key: "k"}}, Source: 7})))
		r.delete("k")
		if n := w.take(); len(n) != 2 || n[0].Source != 7 || n[1].Source != 0 {
			r.Fatalf("got %+v", n)
		}
	},
	"a stopped watcher hears nothing, and the others go on": func(r *rig) {
		stopped, other := r.watch(r.subject.LocalNotices), r.watch(true)
		stopped.stop()
		stopped.take()
		r.set("k")
		if got := stopped.take(); len(got) != 0 || !names(other.take(), "k") {
			r.Fatalf("the stopped watcher got %+v, or the other nothing", got)
		}
	},
	"trust covers only what has been announced": func(r *rig) {
		if r.subject.LocalNotices {
			_, err := r.store.Watch(tagevict.WatchRequest{Notify: func(tagevict.Notice) {}, Trust: func(time.Time) {}})
			r.wantError("Watch", err, tagevict.ErrUnsupported)
			return
		}
		peer, stranger := r.peer(), r.open(versioned.Options{Namespace: r.namespace + ".x"})
		peer.set("k prolonged")
		w, local := r.watch(false), r.watch(true)
		eventually(r.T, "the watcher has trust", func() bool { until, _ := w.trust(); return time.Now().Before(until) })
		// On an overloaded machine a store may give up its subscription, and
		// announce everything in place of the names.
		eventually(r.T, "a round passes without a reset", func() bool {
			w.take()
			stranger.set("k stranger")
			for _, a := range announced {
				peer.delete("k filled")
				a.change(peer, a.name)
			}
			r.check(failure(peer.store.Write(r.Context(), tagevict.WriteRequest{Entries: []tagevict.Entry{{Key: "k"}}, Source: 7})))
			r.awaitTrust(w)
			notices := w.take()
			for _, a := range announced {
				if !names(notices, a.name) && !names(notices, "*") {
					r.Fatalf("trust has passed the change of %q, but the notices are %+v", a.name, notices)
				}
			}
			if names(notices, "k stranger") || slices.ContainsFunc(notices, func(n tagevict.Notice) bool { return n.Source != 0 }) {
				r.Fatalf("another namespace's change or another store's Source is in %+v", notices)
			}
			return !names(notices, "*")
		})
		r.check(failure(peer.store.Clear(r.Context())))
		eventually(r.T, "Clear is announced", func() bool { return names(w.take(), "*") })
		if _, trusts := local.trust(); trusts != 0 || len(local.take()) != 0 {
			r.Error("a local watcher heard of another store")
		}
		r.check(r.store.Close())
		if until, _ := w.trust(); time.Now().Before(until) {
			r.Error("trust outlives Close")
		}
	},
}
