package kvstore

import (
	"context"
	"fmt"
	"hash/crc32"
	"slices"
	"strconv"
	"time"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

const (
	logVersion = 1

	// logSize bounds the tags that the log remembers, and so its size to 12 KiB
	// beside the purges under way.
	logSize = 1024
)

// tagHash stands for a tag in the log. A collision refuses a fill needlessly.
type tagHash uint32

func hashTag(tag string) tagHash { return tagHash(crc32.ChecksumIEEE([]byte(tag))) }

// purgeLog fences fills. Its times follow the clock, which HoldOff needs, but
// always rise, so they are in the order of the swaps even if the clock is not.
type purgeLog struct {
	id     uint64    // 0 if there is no log; tickets are good for one id only
	last   timestamp // the latest time given out
	floor  timestamp // purges up to this time are forgotten
	locks  []tagLock
	purges []purged // oldest first, one for each tag
}

// tagLock refuses fills of its tags while one purger works on them. It counts
// until someone takes it out of the log, whatever its deadline says.
type tagLock struct {
	id       uint64
	deadline timestamp
	tags     []tagHash
}

type purged struct {
	tag tagHash
	at  timestamp
}

func (l *purgeLog) epoch() string { return strconv.FormatUint(l.id, 16) }

func (l *purgeLog) moment(now timestamp) store.Moment {
	return store.Moment{Epoch: l.epoch(), Clock: int64(l.last), Time: int64(now)}
}

// refusal says why an entry with these tags may not be stored under the ticket. It
// returns Unknown if neither the key nor a tag is locked, or was purged since.
func (l *purgeLog) refusal(ticket store.Ticket, tags []string, holdOff time.Duration) store.Verdict {
	taken := timestamp(ticket.Moment.Clock)
	since := taken
	if holdOff > 0 {
		since = min(taken, timestamp(ticket.Moment.Time)-timestamp(0).add(holdOff))
	}
	causes := make(map[tagHash]store.Verdict, 1+len(tags))
	for _, tag := range tags {
		causes[hashTag(tag)] = store.Purged
	}
	causes[hashTag(store.KeyTag(ticket.Key))] = store.KeyChanged

	switch {
	case l.id == 0 || l.epoch() != ticket.Moment.Epoch:
		return store.LogLost
	case l.floor > taken:
		return store.LogTrimmed
	}
	for _, p := range slices.Backward(l.purges) {
		if p.at <= since {
			break
		}
		if cause, ours := causes[p.tag]; ours && p.at > taken {
			return cause
		} else if ours {
			return store.HeldOff
		}
	}
	for _, lock := range l.locks {
		if slices.ContainsFunc(lock.tags, func(tag tagHash) bool { return causes[tag] != store.Unknown }) {
			return store.Held
		}
	}
	if l.floor > since {
		return store.HeldOff
	}
	return store.Unknown
}

// unlock ends the locks that ended selects, and logs their tags as purged now.
func (l *purgeLog) unlock(now timestamp, ended func(tagLock) bool) (found bool) {
	tags := map[tagHash]bool{}
	l.locks = slices.DeleteFunc(l.locks, func(c tagLock) bool {
		if !ended(c) {
			return false
		}
		for _, tag := range c.tags {
			tags[tag] = true
		}
		found = true
		return true
	})
	if !found {
		return false
	}
	l.last = max(now, l.last+1)
	l.purges = slices.DeleteFunc(l.purges, func(p purged) bool { return tags[p.tag] })
	for tag := range tags {
		l.purges = append(l.purges, purged{tag, l.last})
	}
	if extra := len(l.purges) - logSize; extra > 0 {
		l.floor, l.purges = l.purges[extra-1].at, l.purges[extra:]
	}
	return true
}

// expireLocks ends the locks of purgers that seem to have died. One that is alive
// finds its lock gone and starts over.
func (l *purgeLog) expireLocks(now timestamp) (found bool) {
	return l.unlock(now, func(c tagLock) bool { return c.deadline <= now })
}

func (l *purgeLog) encode() []byte {
	w := newWriter(logVersion, 64+12*len(l.purges))
	w.u64(l.id)
	w.timestamp(l.last)
	w.timestamp(l.floor)
	w.u32(uint32(len(l.locks)))
	for _, c := range l.locks {
		w.u64(c.id)
		w.timestamp(c.deadline)
		w.u16(len(c.tags))
		for _, tag := range c.tags {
			w.u32(uint32(tag))
		}
	}
	for _, p := range l.purges {
		w.u32(uint32(p.tag))
		w.timestamp(p.at)
	}
	return w
}

// decodeLog takes what it cannot read for a lost log.
func decodeLog(data []byte) *purgeLog {
	in, _ := newReader(data, logVersion)
	l := &purgeLog{id: in.Uint64(), last: in.timestamp(), floor: in.timestamp()}
	for n := in.Uint32(); n > 0 && in.OK(); n-- {
		c := tagLock{id: in.Uint64(), deadline: in.timestamp()}
		for n := in.Uint16(); n > 0 && in.OK(); n-- {
			c.tags = append(c.tags, tagHash(in.Uint32()))
		}
		l.locks = append(l.locks, c)
	}
	l.purges = make([]purged, 0, len(data)/12)
	for in.More() {
		l.purges = append(l.purges, purged{tagHash(in.Uint32()), in.timestamp()})
	}
	if !in.OK() {
		return &purgeLog{}
	}
	return l
}

func (s *Store) readLog(ctx context.Context) (*purgeLog, error) {
	values, err := s.backend.get(ctx, []string{s.names.Log()})
	if err != nil {
		return nil, err
	}
	return decodeLog(values[0]), nil
}

// position returns the log's present moment. It starts the log if there is none, so
// that the first fill of a namespace can pass.
func (s *Store) position(ctx context.Context) (store.Moment, error) {
	l, err := s.readLog(ctx)
	if err == nil && !s.options.ReadOnly && (l.id == 0 || l.expireLocks(s.backend.now())) {
		l, err = s.changeLog(ctx, func(*purgeLog, timestamp) {})
	}
	if err != nil {
		return store.Moment{}, err
	}
	return l.moment(s.backend.now()), nil
}

// changeLog applies change to the log, which it starts if need be, atomically.
// change may run several times.
func (s *Store) changeLog(ctx context.Context, change func(l *purgeLog, now timestamp)) (l *purgeLog, err error) {
	select {
	case s.logTurn <- struct{}{}:
		defer func() { <-s.logTurn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(s.options.Timeout):
		return nil, fmt.Errorf("%w: the purge log stayed busy for %v", store.ErrUnavailable, s.options.Timeout)
	}
	err = s.backend.update(ctx, []string{s.names.Log()}, func(_ int, stored []byte, now timestamp) (kv.Item, bool) {
		if l = decodeLog(stored); l.id == 0 {
			if s.notices.bus != nil {
				_ = s.notices.changeTiers(ctx, func(tiers) {}) // or else one change waits for nothing
			}
			// The last one may have been lost just after a purge of any tag.
			l = &purgeLog{id: unique(), last: now, floor: now}
		}
		change(l, now)
		l.expireLocks(now)
		return item(s.names.Log(), l.encode(), never, now), true
	})
	return l, err
}
