package conformance

import (
	"fmt"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

// eachTicket runs a case with tickets from Ticket, and again from Lease.
func eachTicket(test func(r *rig, take func(key string) store.Ticket)) func(*rig) {
	return func(r *rig) {
		test(r, r.ticket)
		r = r.open(store.Options{Namespace: r.namespace + ".lease"})
		test(r, r.wantLease)
	}
}

var fenceCases = map[string]func(*rig){
	"the first fill of a namespace and of a tag is stored": eachTicket(func(r *rig, take func(string) store.Ticket) {
		r.wantAdmitted(take("first"), "a")
		r.wantAdmitted(take("second"), "a", "b")
		r.wantAdmitted(take("untagged"))
		r.purge(2, "a")
		r.gone("first", "second")
	}),
	"a purge refuses older fills of its tags and no others": eachTicket(func(r *rig, take func(string) store.Ticket) {
		outdated, unrelated := take("k"), take("other")
		r.peer().purge(0, "never written")
		r.set("sibling", "never written")
		if verdict := r.wantRefused(outdated, "a", "never written", "z"); verdict != store.Purged {
			r.Errorf("refused as %s", store.Causes[verdict])
		}
		r.wantAdmitted(unrelated, "a", "z")
		r.wantAdmitted(take("k"), "never written")
	}),
	"a purge is not forgotten among later ones": func(r *rig) {
		ticket := r.ticket("k")
		r.purge(0, "a")
		for round := range 3 {
			r.purge(0, numbered(fmt.Sprint(round, ":"), 400)...)
		}
		r.wantRefused(ticket, "a")
	},
	"a Delete or a Set, even one that has expired, refuses older fills of its key": eachTicket(func(r *rig, take func(string) store.Ticket) {
		peer, unrelated := r.peer(), take("other")
		for key, change := range map[string]func(key string){
			"deleted": func(key string) { peer.delete(key) },
			"set":     func(key string) { peer.set(key) },
			"expired": func(key string) { peer.write(store.Entry{Key: key, TTL: time.Millisecond}); r.awaitGone(key) },
		} {
			outdated := take(key)
			change(key)
			newer := r.ticket(key)
			if verdict := r.wantRefused(outdated); verdict != store.KeyChanged {
				r.Errorf("%s: refused as %s", key, store.Causes[verdict])
			}
			r.wantAdmitted(newer)
		}
		r.wantAdmitted(unrelated)
	}),
	"Clear refuses every older fill": eachTicket(func(r *rig, take func(string) store.Ticket) {
		tagged, untagged := take("tagged"), take("untagged")
		r.peer().clear(0)
		r.wantRefused(tagged, "a")
		r.wantRefused(untagged)
		r.wantAdmitted(take("tagged"), "a")
	}),
	"SetFenced stores once, through any store": eachTicket(func(r *rig, take func(string) store.Ticket) {
		ticket := take("k")
		stored, err := r.peer().store.SetFenced(r.Context(), ticket, []byte("k"), long)
		if r.check(err); !stored {
			r.Fatal("the first write was refused")
		}
		r.present("k")
		r.wantRefused(ticket)
	}),
	"a ticket replaces a present entry and outlives it": func(r *rig) {
		r.set("k", "a")
		r.wantAdmitted(r.ticket("k"), "b")
		r.check(r.store.Set(r.Context(), "k", nil, 10*time.Millisecond))
		ticket := r.ticket("k")
		r.awaitGone("k")
		r.wantAdmitted(ticket)
	},
	"a ticket is good for its own key and namespace only": func(r *rig) {
		ticket := r.ticket("k")
		r.wantError("another key's ticket", r.store.SetMany(r.Context(), []store.Entry{{Key: "other", Ticket: ticket}}), store.ErrInvalid)
		for _, bad := range []store.Ticket{{}, {Key: "other"}} {
			r.wantError("a made-up ticket", failure(r.store.SetFenced(r.Context(), bad, nil, 0)), store.ErrInvalid)
		}
		r.gone("other")
		r.open(store.Options{Namespace: r.namespace + ".x"}).wantRefused(ticket)
	},
	"each entry of a batch is fenced by itself": func(r *rig) {
		entries := []store.Entry{
			{Key: "outdated", Tags: []string{"a"}, Ticket: r.ticket("outdated")},
			{Key: "unfenced", Tags: []string{"a"}, Value: []byte("unfenced")},
			{Key: "current", Tags: []string{"b"}, Value: []byte("current"), Ticket: r.wantLease("current"), Fill: true},
		}
		r.purge(0, "a")
		if got, want := r.write(entries...), []store.Verdict{store.Purged, store.Stored, store.Stored}; !slices.Equal(got, want) {
			r.Fatalf("got %q, want %q", got, want)
		}
		r.gone("outdated")
		r.present("unfenced", "current")
	},
	"HoldOff refuses fills for a while after anyone's purge or delete": func(r *rig) {
		r.inTime(func(span time.Duration) bool {
			wary := r.open(store.Options{HoldOff: span})
			await := func(key, tag string) {
				eventually(r.T, "a fill is admitted", func() bool {
					time.Sleep(span / 4)
					return wary.fill(wary.ticket(key), tag) == store.Stored
				})
			}
			// A new store may not know that nothing was purged just before.
			// Each key may be in a shard that started at another time.
			await("unrelated", "b")
			await("early", "b")
			await("deleted", "b")
			began := time.Now()
			r.purge(0, "a")
			r.delete("deleted")
			early, deleted := wary.ticket("early"), wary.ticket("deleted")
			// Half the span leaves room for a server's coarse clock.
			if time.Since(began) > span/2 {
				return false
			}
			wary.wantAdmitted(wary.ticket("unrelated"), "b")
			r.wantAdmitted(r.ticket("without HoldOff"), "a")
			await("late", "a")
			await("deleted", "b")
			if a, b := wary.wantRefused(early, "a"), wary.wantRefused(deleted); a != store.HeldOff || b != store.HeldOff {
				r.Errorf("refused as %s and %s", store.Causes[a], store.Causes[b])
			}
			return true
		})
	},
}
