package engine

import (
	"cmp"
	"context"
	"errors"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var leaseScript = runner.Load("store/lease.lua")

// leaseRequest asks for one key. Asking again with the same holder is safe: a lease
// that the first request took is granted to the second.
type leaseRequest struct {
	key, holder, millis string
}

// leaseMode says what a call asks of lease.lua.
type leaseMode struct {
	force bool // lease fresh keys too
	whole bool // return large entries too
}

type leaseResult struct {
	found
	ticket, holder string
	err            error
}

// acquire looks keys up and leases those that are not fresh.
func (e *Engine) acquire(ctx context.Context, status *Status, requests []leaseRequest, mode leaseMode) ([]tagevict.Lease, error) {
	results, err := e.askLeases(ctx, status, requests, mode)
	if err != nil {
		return nil, err
	}
	leases := make([]tagevict.Lease, len(requests))
	for i, result := range results {
		hit, complete := e.hit(&result.found, true)
		leases[i] = tagevict.Lease{Hit: hit, Holder: result.holder}
		if result.ticket != "" {
			leases[i].Ticket = tagevict.Ticket{Key: requests[i].key, Token: result.ticket}
		}
		// Two rare answers need another question: a large entry changed before it
		// was fetched, or one that the script took for fresh does not decompress.
		again := mode
		if !complete {
			again.whole = true
		} else if !hit.Found && result.ticket == "" && result.holder == "" {
			again.force = true
		}
		if again != mode {
			one, err := e.acquire(ctx, status, requests[i:i+1], again)
			if err != nil {
				return nil, err
			}
			leases[i] = one[0]
		}
	}
	return leases, nil
}

// askLeases runs the script and fetches the large entries that it found. A request
// for one key shares its script with those of other waiting callers.
func (e *Engine) askLeases(ctx context.Context, status *Status, requests []leaseRequest, mode leaseMode) (results []leaseResult, err error) {
	results, keys := make([]leaseResult, len(requests)), make([]string, len(requests))
	for i, request := range requests {
		keys[i] = request.key
	}
	if len(requests) == 1 && mode == (leaseMode{}) {
		results[0], err = e.shardOf(keys[0], status).leases.Do(ctx, requests[0], 1+len(keys[0])/1024)
		err = cmp.Or(err, results[0].err)
	} else {
		err = e.sendRounds(ctx, e.splitKeys(status.Shards, keys, readsPerScript), func(p part) runner.Call {
			return e.leaseCall(p.shard, pick(nil, requests, p), mode)
		}, func(p part, msg *rueidis.RedisMessage) (int, error) {
			return takeLeases(msg, pick(nil, requests, p), func(j int, result leaseResult) { results[p.indexes[j]] = result })
		})
	}
	if err != nil {
		return nil, err
	}
	return results, e.fetchLarge(ctx, status, keys, func(i int) *found { return &results[i].found })
}

// sendLeases serves the callers who were waiting at the same time. A script that
// stops at its budget leaves the rest to the next.
func (e *Engine) sendLeases(ctx context.Context, s *shard, requests []leaseRequest) []leaseResult {
	results := make([]leaseResult, len(requests))
	for done := 0; done < len(requests); {
		rest := requests[done:]
		msg, err := e.run.Do(ctx, e.leaseCall(s, rest, leaseMode{}))
		if len(rest) > 1 && (errors.Is(err, tagevict.ErrFull) || failedInScript(err)) {
			// The error may be another key's: a full server still serves fresh ones.
			e.sendEachLease(ctx, s, rest, results[done:])
			break
		}
		var n int
		if err == nil {
			n, err = takeLeases(&msg, rest, func(i int, result leaseResult) { results[done+i] = result })
		}
		for done += n; err != nil && done < len(requests); done++ {
			results[done].err = err
		}
	}
	return results
}

// sendEachLease gives each request a script of its own, in one pipeline.
func (e *Engine) sendEachLease(ctx context.Context, s *shard, requests []leaseRequest, results []leaseResult) {
	calls := make([]runner.Call, len(requests))
	for i := range calls {
		calls[i] = e.leaseCall(s, requests[i:i+1], leaseMode{})
	}
	for i, reply := range e.run.DoAll(ctx, calls) {
		if reply.Err == nil {
			_, reply.Err = takeLeases(&reply.Message, requests[i:i+1], func(_ int, result leaseResult) { results[i] = result })
		}
		results[i].err = reply.Err
	}
}

func (e *Engine) leaseCall(s *shard, requests []leaseRequest, mode leaseMode) runner.Call {
	args := append(make([]string, 0, 3+3*len(requests)), e.check(&e.state.Load().Status), longestWhole(mode.whole), Flag(mode.force))
	for _, request := range requests {
		args = append(args, request.key, request.holder, request.millis)
	}
	return runner.Call{Script: leaseScript, Keys: s.keys, Args: args, Repeatable: true}
}

// takeLeases reads the reply of lease.lua, and returns how many of the requests it
// answers.
func takeLeases(msg *rueidis.RedisMessage, requests []leaseRequest, take func(int, leaseResult)) (int, error) {
	items, err := msg.ToArray()
	if len(items) == 2 { // all were missing
		n, _ := items[0].AsInt64()
		start, err := items[1].ToString()
		if err != nil || n <= 0 || int(n) > len(requests) {
			return 0, errReply
		}
		for i, request := range requests[:n] {
			take(i, leaseResult{ticket: start + request.holder})
		}
		return int(n), nil
	}
	n := len(items) / 4
	if err != nil || n == 0 || n > len(requests) {
		return 0, errReply
	}
	for i := range n {
		result := leaseResult{found: foundIn(&items[4*i])}
		result.timed = true
		result.left, _ = items[4*i+1].AsInt64()
		result.ticket, _ = items[4*i+2].ToString()
		result.holder, _ = items[4*i+3].ToString()
		take(i, result)
	}
	return n, nil
}
