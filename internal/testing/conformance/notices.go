package conformance

import (
	"slices"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

// watcher collects what Watch reports.
type watcher struct {
	stop func()

	mu      sync.Mutex
	notices []store.Notice
	trusted time.Time
}

func (r *rig) watch(local bool) *watcher {
	r.Helper()
	w := &watcher{}
	var err error
	w.stop, err = r.store.Backend().Watch(store.Watcher{
		Local: local,
		Notify: func(n store.Notice) {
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
		},
	})
	r.check(err)
	r.Cleanup(w.stop)
	return w
}

// take returns the notices since the last call.
func (w *watcher) take() []store.Notice {
	w.mu.Lock()
	defer w.mu.Unlock()
	notices := w.notices
	w.notices = nil
	return notices
}

func (w *watcher) trusts() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return time.Now().Before(w.trusted)
}

// names reports whether a notice has the name as a key or tag, as its first
// letter says. "*" stands for a notice of everything.
func names(notices []store.Notice, name string) bool {
	return slices.ContainsFunc(notices, func(n store.Notice) bool {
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
	{"k deleted", func(r *rig, name string) { r.delete("unknown", name) }},
	{"t purged\x00", func(r *rig, name string) { r.purge(0, "unknown", name) }},
	{"t soft", func(r *rig, name string) { r.softPurge(long, name) }},
	{"*", func(r *rig, _ string) { r.check(failure(r.store.Clear(r.Context()))) }},
}

var noticeCases = map[string]func(*rig){
	"a store's own change or Reset is announced before the call returns, and no fill": func(r *rig) {
		w := r.watch(true)
		for _, a := range announced {
			a.change(r, a.name)
			if notices := w.take(); !names(notices, a.name) || names(notices, "*") != (a.name == "*") {
				r.Errorf("the change of %q gave %+v", a.name, notices)
			}
		}
		if r.wantAdmitted(r.ticket("k loaded")); names(w.take(), "k loaded") {
			r.Error("a fill was announced")
		}
		if r.store.Backend().Reset(); !names(w.take(), "*") {
			r.Error("Reset was not announced")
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
	"a change returns once no other store's tier can serve what it replaced": func(r *rig) {
		if r.subject.LocalNotices {
			_, err := r.store.Backend().Watch(store.Watcher{Notify: func(store.Notice) {}, Trust: func(time.Time) {}})
			r.wantError("Watch", err, store.ErrUnsupported)
			return
		}
		peer, stranger := r.peer(), r.open(store.Options{Namespace: r.namespace + ".x"})
		w, local := r.watch(false), r.watch(true)
		for _, a := range announced {
			// On an overloaded machine a store may lose its trust or its subscription, and
			// announce everything in place of the names.
			eventually(r.T, a.name+" is announced by name", func() bool {
				eventually(r.T, "the watcher has trust", w.trusts)
				w.take()
				stranger.set("k stranger")
				peer.write(store.Entry{Key: "k"})
				a.change(peer, a.name)
				trusted, notices := w.trusts(), w.take()
				if trusted && !names(notices, a.name) && !names(notices, "*") {
					r.Fatalf("the change of %q has returned, but a trusted tier has heard only %+v", a.name, notices)
				}
				if names(notices, "k stranger") {
					r.Fatalf("another namespace's change is in %+v", notices)
				}
				return names(notices, a.name)
			})
		}
		if local.trusts() || len(local.take()) != 0 {
			r.Error("a local watcher heard of another store")
		}
		r.check(r.store.Close())
		if w.trusts() {
			r.Error("trust outlives Close")
		}
	},
}
