package bus

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
)

// inboxSize is how many of the latest notices an inbox remembers at least.
const inboxSize = 4096

// inbox matches confirmations with receipts, whichever come first.
type inbox struct {
	subscribe sync.Once
	since     atomic.Pointer[time.Time] // when its subscription began, or nil

	mu            sync.Mutex // also guards the fields of each tally that change
	recent, older map[head]*tally
}

// tally records which tiers have yet to apply one notice.
type tally struct {
	done   chan struct{} // closed when there are none
	prefix string        // the shard; empty until the receipt has come

	early   []string           // the tiers that confirmed before that
	missing map[string]awaited // by ID
}

// awaited is a tier that has not confirmed.
type awaited struct {
	lease         // as in the receipt
	renewed int64 // a later renewal, if one has been seen
}

func (in *inbox) tally(h head) *tally {
	if t := cmp.Or(in.recent[h], in.older[h]); t != nil {
		return t
	}
	if in.recent == nil || len(in.recent) == inboxSize {
		in.older, in.recent = in.recent, map[head]*tally{}
	}
	t := &tally{done: make(chan struct{})}
	in.recent[h] = t
	return t
}

// expect returns the tally for the parts of a receipt.
func (in *inbox) expect(prefix string, h head, leases []lease) *tally {
	in.mu.Lock()
	defer in.mu.Unlock()
	t := in.tally(h)
	if t.prefix != "" {
		return t // changes that were merged share a receipt
	}
	t.prefix, t.missing = prefix, make(map[string]awaited, len(leases))
	for _, l := range leases {
		t.missing[l.id()] = awaited{lease: l}
	}
	for _, id := range t.early {
		t.settle(id)
	}
	t.early = nil
	return t
}

// settle ends the wait for one tier.
func (t *tally) settle(id string) {
	if delete(t.missing, id); t.missing != nil && len(t.missing) == 0 {
		t.missing = nil
		close(t.done)
	}
}

// receive takes a confirmation.
func (in *inbox) receive(_, text string) {
	text, ok := strings.CutPrefix(text, version)
	if !ok || len(text)%headSize != idSize {
		return
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	for id, heads := text[:idSize], text[idSize:]; heads != ""; heads = heads[headSize:] {
		if t := in.tally(headOf(heads)); t.prefix == "" {
			t.early = append(t.early, id)
		} else {
			t.settle(id)
		}
	}
}

// compare settles the tiers that need not confirm, going by a later copy of the
// shard's registry. One that has left it does not serve. One that is seen to renew
// twice has finished a renewal that came after the notice. Once is not enough: it may
// still be waiting for that renewal's notices, and serving under its earlier lease.
func (in *inbox) compare(t *tally, registry []lease) {
	if slices.ContainsFunc(registry, lease.unknown) {
		return // it may lack tiers that serve
	}
	renewals := make(map[string]int64, len(registry))
	for _, l := range registry {
		renewals[l.id()] = l.renewal
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	for id, tier := range t.missing {
		switch renewal, registered := renewals[id]; {
		case !registered, tier.renewed != 0 && renewal > tier.renewed:
			t.settle(id)
		case tier.renewed == 0 && renewal > tier.renewal:
			t.missing[id] = awaited{tier.lease, renewal}
		}
	}
}

// missing returns the leases that the tallies still wait for, and their shards.
func (in *inbox) missing(tallies []*tally) (leases []lease, prefixes []string) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, t := range tallies {
		for _, tier := range t.missing {
			leases, prefixes = append(leases, tier.lease), append(prefixes, t.prefix)
		}
	}
	return leases, limits.Distinct(prefixes)
}
