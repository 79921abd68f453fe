package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// ticketLife is how long a plain ticket stays good.
const ticketLife = 10 * time.Minute

var (
	ticketScript = runner.Load("store/ticket.lua")
	renewScript  = runner.Load("store/renew.lua")
)

func millis(d time.Duration) string { return strconv.FormatInt(limits.Millis(d), 10) }

// Ticket takes a ticket for SetFenced. It makes no one wait.
func (e *Engine) Ticket(ctx context.Context, key string) (ticket tagevict.Ticket, err error) {
	defer func() {
		if err != nil {
			ticket, err = tagevict.Ticket{}, fmt.Errorf("take a ticket for key %s: %w", limits.Quote(key), err)
		}
	}()
	if err := limits.Keys(key); err != nil {
		return ticket, err
	}
	status, err := e.storable(ctx)
	if err != nil {
		return ticket, err
	}
	msg, err := e.run.Do(ctx, runner.Call{
		Script: ticketScript, Keys: e.shardOf(key, status).keys, Args: []string{nonce(), millis(ticketLife), key}, Repeatable: true,
	})
	if err != nil {
		e.sweepIfFull(ctx, e.shardOf(key, status), err)
		return ticket, err
	}
	token, err := msg.ToString()
	return tagevict.Ticket{Key: key, Token: token}, err
}

// Lease implements tagevict.Store.
func (e *Engine) Lease(ctx context.Context, req tagevict.LeaseRequest) (result tagevict.LeaseResult, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("lease: %w", err)
		}
	}()
	if err := limits.Keys(req.Acquire...); err != nil {
		return result, err
	}
	if req.TTL <= 0 && len(req.Acquire)+len(req.Renew) > 0 {
		return result, &limits.Error{What: "ttl", Limit: "positive for a lease", Got: req.TTL.String()}
	}
	status, err := e.storable(ctx)
	if err != nil {
		return result, err
	}
	if err := cmp.Or(e.renew(ctx, status, req.Release, 0), e.renew(ctx, status, req.Renew, req.TTL), ctx.Err()); err != nil {
		return result, err
	}
	requests, ttl := make([]leaseRequest, len(req.Acquire)), millis(req.TTL)
	for i, key := range req.Acquire {
		requests[i] = leaseRequest{key: key, holder: nonce(), millis: ttl}
	}
	leases, err := e.acquire(ctx, status, requests, leaseMode{force: req.Force})
	if err != nil {
		// One key that a full server refused has no lease to give up.
		if len(requests) > 1 || !errors.Is(err, tagevict.ErrFull) {
			e.abandon(status, requests, req.TTL)
		}
		e.sweepIfFull(ctx, e.shardOf(req.Acquire[rand.IntN(len(req.Acquire))], status), err)
		return result, err
	}
	return tagevict.LeaseResult{Leases: leases}, nil
}

// abandon gives up, in the background, the leases that failed requests may have
// taken. Otherwise everyone, their caller too, would wait until they lapse.
func (e *Engine) abandon(status *Status, requests []leaseRequest, ttl time.Duration) {
	tickets := make([]tagevict.Ticket, len(requests))
	for i, request := range requests {
		tickets[i] = tagevict.Ticket{Key: request.key, Token: request.holder}
	}
	for _, round := range e.splitTickets(status, tickets) {
		for _, p := range round {
			p.shard.cleanup.add(renewCall(p.shard, pick(nil, tickets, p), 0), ttl)
		}
	}
}

// renew makes leases last ttl from now; 0 gives them up.
func (e *Engine) renew(ctx context.Context, status *Status, tickets []tagevict.Ticket, ttl time.Duration) error {
	if len(tickets) == 0 {
		return nil
	}
	return e.sendRounds(ctx, e.splitTickets(status, tickets),
		func(p part) runner.Call { return renewCall(p.shard, pick(nil, tickets, p), ttl) },
		func(p part, _ *rueidis.RedisMessage) (int, error) { return len(p.indexes), nil })
}

func (e *Engine) splitTickets(status *Status, tickets []tagevict.Ticket) [][]part {
	return e.split(status.Shards, len(tickets), keysPerStep, func(i int) (string, int) { return tickets[i].Key, 1 + len(tickets[i].Key)/1024 })
}

func renewCall(s *shard, tickets []tagevict.Ticket, ttl time.Duration) runner.Call {
	args := append(make([]string, 0, 1+2*len(tickets)), millis(ttl))
	for _, ticket := range tickets {
		args = append(args, ticket.Key, ticket.Token)
	}
	return runner.Call{Script: renewScript, Keys: s.keys, Args: args, Repeatable: true}
}

// Flag returns a script's argument for a boolean.
func Flag(on bool) string {
	if on {
		return "1"
	}
	return "0"
}
