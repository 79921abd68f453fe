package engine

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	readsPerScript = 100

	// mergedReads waiting callers have nearly all that sharing a call can gain.
	mergedReads = 32

	// getLanes plain reads may be under way before callers gather. They cost the
	// server little, so there are enough to keep the wait for one well under a
	// round trip.
	getLanes = 8
)

var readScript = runner.Load("store/read.lua")

type readRequest struct {
	key   string
	timed bool
}

// found is what Redis holds under a key.
type found struct {
	data  []byte // nil for a miss
	timed bool   // left is known
	left  int64  // the key's PTTL
}

// gone is the PTTL of a missing key. On miniredis, a key can expire between a
// script's reading it and asking for that.
const gone = -2

type readResult struct {
	found
	err error
}

// hit decodes the entry. It reports false if that takes the TTL, and the TTL was
// not read.
func (f found) hit(withTags bool, maxValue int) (hit tagevict.Hit, complete bool) {
	decoded, ok := entry.Decode(f.data)
	if !ok || f.timed && f.left == gone {
		return hit, true
	}
	if decoded.GraceMillis > 0 && !decoded.SoftPurged && !f.timed {
		return hit, false
	}
	value, ok := decoded.Uncompressed(maxValue)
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

// check returns the argument of lookup in scripts/lib/lookup.lua.
func (e *Engine) check(status *Status) string {
	switch {
	case e.config.Kind == Lazy:
		return "markers"
	case status.Verified:
		return "sets"
	}
	return "none"
}

// Get returns a fresh entry's value.
func (e *Engine) Get(ctx context.Context, key string) (value []byte, ok bool, err error) {
	hit, err := e.readOne(ctx, key, false, false)
	if err != nil {
		return nil, false, fmt.Errorf("get key %s: %w", limits.Quote(key), err)
	}
	if !usable(&hit) {
		return nil, false, nil
	}
	return hit.Value, true, nil
}

func usable(hit *tagevict.Hit) bool { return hit.Found && !hit.Absent && !hit.Expired }

// GetMany returns the values of the keys that have a fresh entry.
func (e *Engine) GetMany(ctx context.Context, keys ...string) (map[string][]byte, error) {
	result, err := e.Read(ctx, tagevict.ReadRequest{Keys: keys})
	if err != nil {
		return nil, err
	}
	values := make(map[string][]byte, len(keys))
	for i, hit := range result.Hits {
		if usable(&hit) {
			values[keys[i]] = hit.Value
		}
	}
	return values, nil
}

// Read implements tagevict.Store.
func (e *Engine) Read(ctx context.Context, req tagevict.ReadRequest) (result tagevict.ReadResult, err error) {
	hits := make([]tagevict.Hit, len(req.Keys))
	if len(hits) == 1 {
		hits[0], err = e.readOne(ctx, req.Keys[0], req.WithTags, req.WithTTL)
	} else {
		err = e.readMany(ctx, req, hits)
	}
	if err != nil {
		return result, fmt.Errorf("get %s: %w", describe("key", req.Keys), err)
	}
	return tagevict.ReadResult{Hits: hits}, nil
}

func (e *Engine) readOne(ctx context.Context, key string, withTags, timed bool) (tagevict.Hit, error) {
	status, err := e.Readable()
	if err == nil {
		err = limits.Length("key", key, limits.MaxKey)
	}
	if err != nil {
		return tagevict.Hit{}, err
	}
	s := e.shardOf(key, status)
	var result readResult
	switch {
	case timed || e.check(status) != "none":
		result, err = s.reads.Do(ctx, readRequest{key, timed}, 1)
	case status.Shards == 1:
		result, err = s.gets.Do(ctx, s.entries+key, 1)
	default:
		// While a slot moves, a Cluster serves GET but makes MGET wait.
		result = e.sendGet(ctx, s.entries+key)
	}
	if err == nil {
		err = result.err
	}
	if err != nil {
		return tagevict.Hit{}, err
	}
	if hit, complete := result.hit(withTags, e.config.MaxValueBytes); complete {
		return hit, nil
	}
	return e.readOne(ctx, key, withTags, true)
}

// bytesOf returns a string reply, and nil for any other.
func bytesOf(msg *rueidis.RedisMessage) []byte {
	if !msg.IsString() {
		return nil
	}
	data, _ := msg.AsBytes()
	return data
}

func (e *Engine) sendGet(ctx context.Context, name string) readResult {
	msg, err := e.run.Do(ctx, runner.Call{Command: "GET", Keys: []string{name}, Repeatable: true})
	return readResult{found{data: bytesOf(&msg)}, err}
}

// sendGets makes the plain reads of callers who were waiting at the same time.
func (e *Engine) sendGets(ctx context.Context, names []string) []readResult {
	if len(names) == 1 {
		return []readResult{e.sendGet(ctx, names[0])}
	}
	return e.sendShared(ctx, runner.Call{Command: "MGET", Keys: names, Repeatable: true}, len(names))
}

// sendReads is sendGets for reads that need the script.
func (e *Engine) sendReads(ctx context.Context, s *shard, requests []readRequest) []readResult {
	args, timed := make([]string, 2, 2+len(requests)), false
	for _, request := range requests {
		args, timed = append(args, request.key), timed || request.timed
	}
	return e.sendShared(ctx, e.readCall(s, args, timed), len(requests))
}

func (e *Engine) sendShared(ctx context.Context, call runner.Call, n int) []readResult {
	results := make([]readResult, n)
	msg, err := e.run.Do(ctx, call)
	if err == nil {
		err = takeReads(&msg, n, func(i int, f found) { results[i].found = f })
	}
	for i := range results {
		results[i].err = err
	}
	return results
}

// readCall fills in the two arguments before the keys.
func (e *Engine) readCall(s *shard, args []string, timed bool) runner.Call {
	args[0] = e.check(&e.state.Load().Status)
	if timed {
		args[1] = "t"
	}
	if e.config.Kind == Lazy && !e.config.ReadOnly {
		args[1] += "r"
	}
	return runner.Call{Script: readScript, Keys: s.keys, Args: args, Repeatable: true}
}

// takeReads reads the reply of read.lua or MGET for n keys.
func takeReads(msg *rueidis.RedisMessage, n int, take func(int, found)) error {
	items, err := msg.ToArray()
	if err != nil || len(items) != n && len(items) != 2*n {
		return errReply
	}
	for i := range n {
		f := found{data: bytesOf(&items[i]), timed: len(items) > n}
		if f.timed {
			f.left, _ = items[n+i].AsInt64()
		}
		take(i, f)
	}
	return nil
}

var errReply = fmt.Errorf("%w: a script gave a reply of the wrong shape", tagevict.ErrUnsupported)

func (e *Engine) readMany(ctx context.Context, req tagevict.ReadRequest, hits []tagevict.Hit) error {
	status, err := e.Readable()
	if err == nil {
		err = limits.Keys(req.Keys...)
	}
	if err != nil {
		return err
	}
	complete := true
	err = e.sendRounds(ctx, e.splitKeys(status.Shards, req.Keys, readsPerScript), func(p part) runner.Call {
		if req.WithTTL || e.check(status) != "none" {
			return e.readCall(p.shard, pick(make([]string, 2), req.Keys, p), req.WithTTL)
		}
		names := make([]string, len(p.indexes))
		for j, i := range p.indexes {
			names[j] = p.shard.entries + req.Keys[i]
		}
		return runner.Call{Command: "MGET", Keys: names, Repeatable: true}
	}, func(p part, msg *rueidis.RedisMessage) error {
		return takeReads(msg, len(p.indexes), func(j int, f found) {
			hit, ok := f.hit(req.WithTags, e.config.MaxValueBytes)
			hits[p.indexes[j]], complete = hit, complete && ok
		})
	})
	if err != nil || complete {
		return err
	}
	req.WithTTL = true
	return e.readMany(ctx, req, hits)
}
