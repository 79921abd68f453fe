package kvstore

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

const (
	messageVersion = 2
	tiersVersion   = 1

	// mostNamed bounds a message. A change of more names is announced as a change
	// of everything.
	mostNamed = 1000

	unknownStores = 0
)

var ackPolls = backoff.Policy{First: 100 * time.Microsecond, Max: 20 * time.Millisecond}

// notices tells watchers of this store's changes and, through a backend that
// can broadcast, of other stores'.
//
// A store with memory tiers (1) enters itself in the list of tiers, (2) publishes a
// heartbeat and, when that comes back, (3) trusts its tiers until notice.TrustFor
// after 1. A change (a) publishes its notice, (b) reads the list, and (c) waits until
// each store in it has acknowledged the notice, for notice.TrustFor at most.
//
// Messages keep their order, so any trust whose step 2 came after a includes the
// notice. Any other is in the list at b, and has run out when c gives up.
//
// The list is made before the log, so one that is missing beside a log was lost. Its
// successor starts with unknownStores, who never acknowledge.
type notices struct {
	*notice.Hub
	backend backend
	bus     kv.Broadcaster // nil if the backend is none
	names   keyname.Backend
	id      uint64 // of this store
}

func newNotices(b backend, names keyname.Backend, options *store.Options) *notices {
	n := &notices{backend: b, names: names, id: unique()}
	hub := notice.Config{Channel: names.Channel(), Logger: options.Logger, Telemetry: options.Telemetry("lazy")}
	if n.bus, _ = b.Backend.(kv.Broadcaster); n.bus != nil {
		hub.Session = n.session
	}
	n.Hub = notice.NewHub(hub)
	return n
}

// changed announces a change that this store has made or, if err is not nil,
// may have made. It returns err, or else the failure to announce: a change is
// not done while other tiers may hold what it replaced.
func (n *notices) changed(ctx context.Context, change store.Notice, err error) error {
	m := message{sender: n.id, id: unique(), notice: change}
	if len(change.Keys)+len(change.Tags) > mostNamed {
		m.notice = store.Notice{All: true}
	}
	if err == nil {
		err = n.publish(ctx, m)
	}
	if err != nil {
		cleanUp(ctx, func(ctx context.Context) { _ = n.publish(ctx, m) })
	}
	n.Notify(change)
	if err != nil || n.bus == nil {
		return err
	}
	return n.awaitTiers(ctx, m.id)
}

func (n *notices) publish(ctx context.Context, m message) error {
	if n.bus == nil {
		return nil
	}
	return n.backend.call(ctx, 1, func(step context.Context) error { return n.bus.Publish(step, n.names.Channel(), m.encode()) })
}

// awaitTiers is steps b and c. It takes the stores that showed no sign of life off
// the list, so that they delay no later change.
func (n *notices) awaitTiers(ctx context.Context, id uint64) error {
	values, err := n.backend.get(ctx, []string{n.names.Tiers()})
	if err != nil {
		return err
	}
	pending := decodeTiers(values[0])
	if values[0] == nil {
		if err := n.changeTiers(ctx, func(list tiers) { pending = list }); !tookEffect(err) {
			return err
		}
	}
	giveUp := time.Now().Add(notice.TrustFor)
	delete(pending, n.id)
	for try := 0; time.Now().Before(giveUp); try++ {
		stores := slices.Collect(maps.Keys(pending))
		acks, err := n.backend.get(ctx, mapped(stores, func(other uint64) string { return n.names.Ack(id, other) }))
		if err != nil {
			return err
		}
		for i, other := range stores {
			if acks[i] != nil {
				delete(pending, other)
			}
		}
		if len(pending) == 0 {
			return nil
		}
		ackPolls.Wait(ctx, try) // the next call reports the end of ctx
	}
	_ = n.changeTiers(ctx, func(list tiers) { // else the next change tries
		maps.DeleteFunc(list, func(sender, nonce uint64) bool { return pending[sender] == nonce })
	})
	return nil
}

// tiers lists the stores that have memory tiers. Each gives itself a new random
// number for every heartbeat.
type tiers map[uint64]uint64

func decodeTiers(data []byte) tiers {
	list := tiers{}
	for in, _ := newReader(data, tiersVersion); in.More(); {
		list[in.Uint64()] = in.Uint64()
	}
	return list
}

func (n *notices) changeTiers(ctx context.Context, change func(tiers)) error {
	return n.backend.update(ctx, []string{n.names.Tiers()}, func(_ int, stored []byte, _ timestamp) (kv.Item, bool) {
		list := decodeTiers(stored)
		if stored == nil {
			if log, err := n.backend.get(ctx, []string{n.names.Log()}); err != nil || log[0] != nil {
				list[unknownStores] = unique()
			}
		}
		change(list)
		w := newWriter(tiersVersion, 16*len(list))
		for sender, nonce := range list {
			w.u64(sender)
			w.u64(nonce)
		}
		return kv.Item{Key: n.names.Tiers(), Value: w}, true
	})
}

// message is a notice or, if that is empty, a heartbeat.
type message struct {
	sender, id uint64
	notice     store.Notice
}

func (m message) heartbeat() bool { return !m.notice.All && len(m.notice.Keys)+len(m.notice.Tags) == 0 }

func (m message) encode() []byte {
	w := newWriter(messageVersion, 64)
	w.u64(m.sender)
	w.u64(m.id)
	return notice.Append(w, m.notice)
}

// decodeMessage takes what it cannot read for a stranger's change of everything.
func decodeMessage(data []byte) message {
	in, version := newReader(data, messageVersion)
	m := message{sender: in.Uint64(), id: in.Uint64()}
	var err error
	if m.notice, err = notice.Parse(string(in.Rest())); err != nil || !in.OK() || version != messageVersion {
		return message{notice: store.Notice{All: true}}
	}
	return m
}
