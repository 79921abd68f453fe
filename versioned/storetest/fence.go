package storetest

import (
	"fmt"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned"
)

// eachTicket runs a case with tickets from Ticket, and again from Lease.
func eachTicket(test func(r *rig, take func(key string) tagevict.Ticket)) func(*rig) {
	return func(r *rig) {
		test(r, r.ticket)
		r = r.open(versioned.Options{Namespace: r.namespace + ".lease"})
		test(r, r.wantLease)
	}
}

var fenceCases = map[string]func(*rig){
	"the first fill of a namespace and of a tag is stored": eachTicket(func(r *rig, take func(string) tagevict.Ticket) {
		r.wantAdmitted(take("first"), "a")
		r.wantAdmitted(take("second"), "a", "b")
		r.wantAdmitted(take("untagged"))
		r.purge(2, "a")
		r.gone("first", "second")
	}),
	"a purge refuses older fills of its tags and no others": eachTicket(func(r *rig, take func(string) tagevict.Ticket) {
		outdated, unrelated := take("k"), take("other")
		r.peer().purge(0, "never written")
		r.set("sibling", "never written")
		r.wantRefused(outdated, "a", "never written", "z")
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
	"a Set refuses older fills of its key": eachTicket(func(r *rig, take func(string) tagevict.Ticket) {
		outdated, unrelated := take("k"), take("other")
		r.peer().set("k")
		r.wantRefused(outdated)
		r.present("k")
		r.wantAdmitted(unrelated)
	}),
	"a Delete refuses older fills of its key": eachTicket(func(r *rig, take func(string) tagevict.Ticket) {
		outdated, unrelated := take("k"), take("other")
		r.peer().delete("k")
		newer := take("k")
		r.wantRefused(outdated)
		r.wantAdmitted(newer)
		r.wantAdmitted(unrelated)
	}),
	"a Set refuses older fills even once it has expired": eachTicket(func(r *rig, take func(string) tagevict.Ticket) {
		ticket := take("k")
		r.check(r.store.Set(r.Context(), "k", nil, time.Millisecond))
		r.awaitGone("k")
		r.wantRefused(ticket)
	}),
	"Clear refuses every older fill": eachTicket(func(r *rig, take func(string) tagevict.Ticket) {
		tagged, untagged := take("tagged"), take("untagged")
		r.peer().clear(0)
		r.wantRefused(tagged, "a")
		r.wantRefused(untagged)
		r.wantAdmitted(take("tagged"), "a")
	}),
	"a ticket stores once, through any store": eachTicket(func(r *rig, take func(string) tagevict.Ticket) {
		ticket := take("k")
		r.peer().wantAdmitted(ticket)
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
	"a ticket is good for its own key only": func(r *rig) {
		ticket := r.ticket("k")
		r.ticket("other")
		for _, bad := range []tagevict.Ticket{ticket, {Key: "other", Token: ticket.Token}, {Key: "other", Token: "made up"}} {
			result, err := r.store.Write(r.Context(), tagevict.WriteRequest{Entries: []tagevict.Entry{{Key: "other", Ticket: bad}}})
			if err != nil {
				r.wantError("a foreign ticket", err, tagevict.ErrInvalid)
			} else if result.Writes[0].Stored {
				r.Errorf("ticket %q stored another key", bad)
			}
		}
		r.wantError("a ticket without a token", failure(r.store.SetFenced(r.Context(), tagevict.Ticket{Key: "other"}, nil, 0)), tagevict.ErrInvalid)
		r.wantError("the zero ticket", failure(r.store.SetFenced(r.Context(), tagevict.Ticket{}, nil, 0)), tagevict.ErrInvalid)
		r.gone("other")
	},
	"each entry of a batch is fenced by itself": func(r *rig) {
		entries := []tagevict.Entry{
			{Key: "outdated", Tags: []string{"a"}, Ticket: r.ticket("outdated")},
			{Key: "unfenced", Tags: []string{"a"}, Value: []byte("unfenced")},
			{Key: "current", Tags: []string{"b"}, Value: []byte("current"), Ticket: r.wantLease("current")},
		}
		r.purge(0, "a")
		result, err := r.store.Write(r.Context(), tagevict.WriteRequest{Entries: entries})
		r.check(err)
		if w := result.Writes; len(w) != 3 || w[0].Stored || !w[1].Stored || !w[2].Stored {
			r.Fatalf("got %+v", w)
		}
		r.gone("outdated")
		r.present("unfenced", "current")
	},
	"HoldOff refuses fills for a while after anyone's purge": func(r *rig) {
		r.inTime(func(span time.Duration) bool {
			wary := r.open(versioned.Options{HoldOff: span})
			await := func(key, tag string) {
				eventually(r.T, "a fill is admitted", func() bool {
					time.Sleep(span / 4)
					return wary.fill(wary.ticket(key), tag)
				})
			}
			// A new store may not know that nothing was purged just before.
			// Each key may be in a shard that started at another time.
			await("unrelated", "b")
			await("early", "b")
			began := time.Now()
			r.purge(0, "a")
			early := wary.ticket("early")
			// Half the span leaves room for a server's coarse clock.
			if time.Since(began) > span/2 {
				return false
			}
			wary.wantAdmitted(wary.ticket("unrelated"), "b")
			r.wantAdmitted(r.ticket("without HoldOff"), "a")
			await("late", "a")
			wary.wantRefused(early, "a")
			return true
		})
	},
}
