package kvstore

import (
	"context"
	"fmt"
	"hash/crc32"
	"slices"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned/kv"
)

// logSize bounds the tags that the log remembers, and so its size to 12 KiB
// beside the purges under way.
const logSize = 1024

// tagHash stands for a tag in the log. A collision refuses a fill needlessly.
type tagHash uint32

func hashTags(tags []string) map[tagHash]bool {
	hashes := make(map[tagHash]bool, len(tags))
	for _, tag := range tags {
		hashes[tagHash(crc32.ChecksumIEEE([]byte(tag)))] = true
	}
	return hashes
}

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

// admits reports whether none of the tags is locked, or was purged after since.
func (l *purgeLog) admits(id uint64, since timestamp, tags []string) bool {
	if l.id != id || l.floor > since {
		return false
	}
	hashes := hashTags(tags)
	for _, c := range l.locks {
		if slices.ContainsFunc(c.tags, func(tag tagHash) bool { return hashes[tag] }) {
			return false
		}
	}
	for _, p := range slices.Backward(l.purges) {
		if p.at <= since {
			break
		}
		if hashes[p.tag] {
			return false
		}
	}
	return true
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
	w := newWriter(64 + 12*len(l.purges))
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
	in := newReader(data)
	l := &purgeLog{id: in.u64(), last: in.timestamp(), floor: in.timestamp()}
	for n := in.u32(); n > 0 && in.ok; n-- {
		c := tagLock{id: in.u64(), deadline: in.timestamp()}
		for n := in.u16(); n > 0 && in.ok; n-- {
			c.tags = append(c.tags, tagHash(in.u32()))
		}
		l.locks = append(l.locks, c)
	}
	l.purges = make([]purged, 0, len(in.rest)/12)
	for in.more() {
		l.purges = append(l.purges, purged{tagHash(in.u32()), in.timestamp()})
	}
	if !in.ok {
		return &purgeLog{}
	}
	return l
}

func (s *Store) readLog(ctx context.Context) (l *purgeLog, stored []byte, err error) {
	values, err := s.backend.get(ctx, []string{s.names.Log()})
	if err != nil {
		return nil, nil, err
	}
	return decodeLog(values[0]), values[0], nil
}

// changeLog applies change to the log, which it starts if need be, atomically.
// change may run several times.
func (s *Store) changeLog(ctx context.Context, change func(l *purgeLog, now timestamp)) (l *purgeLog, err error) {
	select {
	case s.logTurn <- struct{}{}:
		defer func() { <-s.logTurn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(s.config.Timeout):
		return nil, fmt.Errorf("%w: the purge log stayed busy for %v", tagevict.ErrUnavailable, s.config.Timeout)
	}
	err = retry(ctx, func() (done bool, err error) {
		var stored []byte
		if l, stored, err = s.readLog(ctx); err != nil {
			return false, err
		}
		now := s.backend.now()
		if l.id == 0 {
			// The last one may have been lost just after a purge of any tag.
			l = &purgeLog{id: unique(), last: now, floor: now}
		}
		change(l, now)
		l.expireLocks(now)
		swapped, err := s.backend.swap(ctx, []kv.Swap{{Item: item(s.names.Log(), l.encode(), never, now), Old: stored}})
		return err == nil && swapped[0], err
	})
	return l, err
}
