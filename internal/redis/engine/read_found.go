package engine

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var errReply = fmt.Errorf("%w: a script gave a reply of the wrong shape", tagevict.ErrUnsupported)

// found is what Redis holds under a key.
type found struct {
	data  []byte // nil for a miss
	timed bool   // left is known
	left  int64  // the key's PTTL

	// length is that of a large entry, while data is only its start. A script has
	// checked the entry and left its value for a plain GET, because Lua copies and
	// hashes every byte that it returns.
	length int
}

// gone is the PTTL of a missing key. On miniredis, a key can expire between a
// script's reading it and asking for that.
const gone = -2

// longestWhole returns a read script's limit on length: of a longer entry it returns
// only the start. With all, there is no limit.
func longestWhole(all bool) string {
	if all {
		return anyLength
	}
	return smallLength
}

var smallLength, anyLength = strconv.Itoa(largeValue), strconv.Itoa(math.MaxInt32)

// bytesOf returns a string reply, and nil for any other.
func bytesOf(msg *rueidis.RedisMessage) []byte {
	if !msg.IsString() {
		return nil
	}
	data, _ := msg.AsBytes()
	return data
}

// foundIn reads a reply of GET, or of entry_reply in scripts/lib/lookup.lua.
func foundIn(msg *rueidis.RedisMessage) found {
	if msg.IsArray() {
		if pair, _ := msg.ToArray(); len(pair) == 2 {
			length, _ := pair[1].AsInt64()
			return found{data: bytesOf(&pair[0]), length: int(length)}
		}
	}
	return found{data: bytesOf(msg)}
}

// partial reports whether the entry has yet to be fetched.
func (f *found) partial() bool { return f.length > 0 }

// complete takes what a GET found after the script. If that is another entry, or
// none, f stays partial and the key must be read again, whole.
//
// An entry with the same start and length passes. If it is not the one that the script
// checked, it was written after the read began, so no purge that ended before the read
// covers it.
func (f *found) complete(data []byte) {
	if len(data) == f.length && bytes.HasPrefix(data, f.data) {
		f.data, f.length = data, 0
	}
}

// sendReadScript sends a call of read.lua. While the shard's entries have been large, an
// MGET of the keys follows in the same pipeline, which saves the round trip of
// fetchLarge. Its values count only if they were read after the script, so not if that
// was sent again, nor on a Cluster, which may redirect one and not the other.
func (e *Engine) sendReadScript(ctx context.Context, s *shard, script runner.Call, keys []string) (runner.Reply, []rueidis.RedisMessage) {
	calls := []runner.Call{script}
	if length := int(s.allLarge.Load()); length > 0 && length*len(keys) <= bytesPerGet && !e.run.Cluster() {
		calls = append(calls, s.getCall(keys))
	}
	replies := e.run.DoAll(ctx, calls)
	if len(replies) == 1 || replies[0].Resent || replies[1].Err != nil {
		return replies[0], nil
	}
	values, _ := replies[1].Message.ToArray()
	return replies[0], values
}

// fetchLarge completes the partial entries among those that at returns for keys.
func (e *Engine) fetchLarge(ctx context.Context, status *Status, keys []string, at func(i int) *found) error {
	var large []int
	for i := range keys {
		if at(i).partial() {
			large = append(large, i)
		}
	}
	if len(large) == 0 {
		return nil
	}
	rounds := e.split(status.Shards, len(large), bytesPerGet, func(j int) (string, int) { return keys[large[j]], at(large[j]).length })
	return e.sendRounds(ctx, rounds, func(p part) runner.Call {
		wanted := make([]string, len(p.indexes))
		for k, j := range p.indexes {
			wanted[k] = keys[large[j]]
		}
		return p.shard.getCall(wanted)
	}, func(p part, msg *rueidis.RedisMessage) (int, error) {
		return takeReads(msg, len(p.indexes), false, func(k int, got found) { at(large[p.indexes[k]]).complete(got.data) })
	})
}

// hit decodes the entry. It reports false if the key must be read again, whole and
// with its TTL: the entry is partial, or has a grace and its TTL was not read.
func (e *Engine) hit(f *found, withTags bool) (hit tagevict.Hit, complete bool) {
	if f.partial() {
		return hit, false
	}
	decoded, ok := entry.Decode(f.data)
	if !ok || f.timed && f.left == gone {
		return hit, true
	}
	if decoded.GraceMillis > 0 && !decoded.SoftPurged && !f.timed {
		return hit, false
	}
	size := len(decoded.Value) - e.kind.stampsSize(decoded.TagCount())
	if size < 0 {
		return hit, true
	}
	decoded.Value = decoded.Value[:size]
	value, ok := decoded.Uncompressed(e.config.MaxValueBytes)
	if !ok {
		return hit, true
	}
	hit = tagevict.Hit{Found: true, Absent: decoded.Absent, Value: value, Shape: decoded.Shape, Written: decoded.Written()}
	if withTags {
		hit.Tags = decoded.Tags()
	}
	if decoded.SoftPurged {
		hit.Expired, hit.SoftPurged = true, true
	} else if f.timed {
		hit.TTL, hit.Overdue, hit.Expired = Freshness(f.left, decoded.GraceMillis)
	}
	return hit, true
}

// Freshness interprets a key's PTTL.
func Freshness(leftMillis, graceMillis int64) (ttl, overdue time.Duration, expired bool) {
	const longest = int64(1<<63-1) / int64(time.Millisecond)
	fresh := time.Duration(min(leftMillis-graceMillis, longest)) * time.Millisecond
	switch {
	case leftMillis == gone:
		return 0, 0, true
	case leftMillis < 0:
		return tagevict.NoExpiry, 0, false
	case graceMillis > 0 && fresh <= 0:
		return 0, -fresh, true
	}
	return max(fresh, 1), 0, false
}
