package engine

import (
	"cmp"
	"context"
	"fmt"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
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

	// bytesPerGet is about the most that one MGET should return.
	bytesPerGet = 1 << 20
)

var readScript = runner.Load("store/read.lua")

// readMode says what a read asks of read.lua.
type readMode struct {
	timed bool // each key's PTTL
	whole bool // large entries too
}

type readRequest struct {
	key   string
	timed bool
}

type readResult struct {
	found
	err error
}

// check returns the argument of lookup in scripts/lib/lookup.lua.
func (e *Engine) check(status *Status) string { return e.kind.readCheck(status.Verified) }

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
		err = e.readMany(ctx, req.Keys, req.WithTags, readMode{timed: req.WithTTL}, hits)
	}
	if err != nil {
		return result, fmt.Errorf("get %s: %w", describe("key", req.Keys), err)
	}
	return tagevict.ReadResult{Hits: hits}, nil
}

// readOne reads a key in a call that it shares with other waiting callers.
func (e *Engine) readOne(ctx context.Context, key string, withTags, timed bool) (tagevict.Hit, error) {
	status, err := e.Readable()
	if err == nil {
		err = limits.Length("key", key, limits.MaxKey)
	}
	if err != nil {
		return tagevict.Hit{}, err
	}
	s := e.shardOf(key, status)
	var f found
	if timed || e.check(status) != checkNone {
		var result readResult
		result, err = s.reads.Do(ctx, readRequest{key, timed}, 1+len(key)/1024)
		f, err = result.found, cmp.Or(err, result.err)
	} else {
		f, err = e.get(ctx, s, key)
	}
	if err != nil {
		return tagevict.Hit{}, err
	}
	if hit, complete := e.hit(&f, withTags); complete {
		return hit, nil
	}
	if !timed {
		return e.readOne(ctx, key, withTags, true)
	}
	hits := make([]tagevict.Hit, 1)
	err = e.readMany(ctx, []string{key}, withTags, readMode{timed: true, whole: true}, hits)
	return hits[0], err
}

// get reads a key without a script.
func (e *Engine) get(ctx context.Context, s *shard, key string) (found, error) {
	if e.run.Cluster() {
		// While a slot moves, a Cluster serves GET but makes MGET wait.
		result := e.sendGet(ctx, s, s.entries+key)
		return result.found, result.err
	}
	result, err := s.gets.Do(ctx, s.entries+key, s.getWeight(mergedReads))
	return result.found, cmp.Or(err, result.err)
}

func (e *Engine) sendGet(ctx context.Context, s *shard, name string) readResult {
	msg, err := e.run.Do(ctx, runner.Call{Command: "GET", Keys: []string{name}, Repeatable: true})
	f := foundIn(&msg)
	s.noteLength(len(f.data))
	return readResult{f, err}
}

// sendGets makes the plain reads of callers who were waiting at the same time.
func (e *Engine) sendGets(ctx context.Context, s *shard, names []string) []readResult {
	if len(names) == 1 {
		return []readResult{e.sendGet(ctx, s, names[0])}
	}
	results := make([]readResult, len(names))
	msg, err := e.run.Do(ctx, runner.Call{Command: "MGET", Keys: names, Repeatable: true})
	if err == nil {
		_, err = takeReads(&msg, len(names), false, func(i int, f found) {
			results[i].found = f
			s.noteLength(len(f.data))
		})
	}
	for i := range results {
		results[i].err = err
	}
	return results
}

// sendReads is sendGets for reads that need the script. A script that stops at its
// budget leaves the rest to the next.
func (e *Engine) sendReads(ctx context.Context, s *shard, requests []readRequest) []readResult {
	results, keys := make([]readResult, len(requests)), make([]string, len(requests))
	var mode readMode
	for i, request := range requests {
		keys[i], mode.timed = request.key, mode.timed || request.timed
	}
	var err error
	for done, n := 0, 0; done < len(keys) && err == nil; done += n {
		call := e.readCall(s, mode, len(keys)-done)
		call.Args = append(call.Args, keys[done:]...)
		reply, values := e.sendReadScript(ctx, s, call, keys[done:])
		if err = reply.Err; err == nil {
			n, err = takeReads(&reply.Message, len(keys)-done, mode.timed, func(i int, f found) {
				if f.partial() && i < len(values) {
					f.complete(bytesOf(&values[i]))
				}
				results[done+i].found = f
			})
		}
	}
	if err == nil {
		s.noteLarge(results)
		err = e.fetchLarge(ctx, &e.state.Load().Status, keys, func(i int) *found { return &results[i].found })
	}
	for i := range results {
		results[i].err = err
	}
	return results
}

// readCall returns a call of read.lua to which the caller appends n keys.
func (e *Engine) readCall(s *shard, mode readMode, n int) runner.Call {
	var options string
	if !e.config.ReadOnly {
		options = "r"
	}
	if mode.timed {
		options += "t"
	}
	args := append(make([]string, 0, 3+n), e.check(&e.state.Load().Status), longestWhole(mode.whole), options)
	return runner.Call{Script: readScript, Keys: s.keys, Args: args, Repeatable: true}
}

// takeReads reads the reply of read.lua or MGET, and returns how many of the keys it
// answers.
func takeReads(msg *rueidis.RedisMessage, keys int, timed bool, take func(int, found)) (int, error) {
	items, err := msg.ToArray()
	n := len(items)
	if timed {
		n /= 2
	}
	if err != nil || n == 0 || n > keys {
		return 0, errReply
	}
	for i := range n {
		f := foundIn(&items[i])
		if f.timed = timed; timed {
			f.left, _ = items[n+i].AsInt64()
		}
		take(i, f)
	}
	return n, nil
}

func (e *Engine) readMany(ctx context.Context, keys []string, withTags bool, mode readMode, hits []tagevict.Hit) error {
	status, err := e.Readable()
	if err == nil {
		err = limits.Keys(keys...)
	}
	if err != nil {
		return err
	}
	plain := !mode.timed && e.check(status) == checkNone
	rounds := e.split(status.Shards, len(keys), readsPerScript, func(i int) (string, int) {
		if plain {
			return keys[i], len(keys[i])/1024 + e.shardOf(keys[i], status).getWeight(readsPerScript)
		}
		return keys[i], len(keys[i])/1024 + 1
	})
	all := make([]found, len(keys))
	err = e.sendRounds(ctx, rounds, func(p part) runner.Call {
		if !plain {
			call := e.readCall(p.shard, mode, len(p.indexes))
			call.Args = pick(call.Args, keys, p)
			return call
		}
		return p.shard.getCall(pick(nil, keys, p))
	}, func(p part, msg *rueidis.RedisMessage) (int, error) {
		return takeReads(msg, len(p.indexes), mode.timed, func(j int, f found) {
			all[p.indexes[j]] = f
			p.shard.noteLength(len(f.data))
		})
	})
	if err == nil {
		err = e.fetchLarge(ctx, status, keys, func(i int) *found { return &all[i] })
	}
	if err != nil {
		return err
	}
	var again []int
	for i := range all {
		var complete bool
		if hits[i], complete = e.hit(&all[i], withTags); !complete {
			again = append(again, i)
		}
	}
	if len(again) == 0 {
		return nil
	}
	rest := make([]tagevict.Hit, len(again))
	err = e.readMany(ctx, pick(nil, keys, part{indexes: again}), withTags, readMode{timed: true, whole: mode.timed}, rest)
	for j, i := range again {
		hits[i] = rest[j]
	}
	return err
}
