package engine

import (
	"cmp"
	"context"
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
	leaseScript  = runner.Load("store/lease.lua")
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
		e.relieve(ctx, err, e.shardOf(key, status), nil)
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
	if err := cmp.Or(e.renew(ctx, status, req.Release, 0), e.renew(ctx, status, req.Renew, req.TTL)); err != nil {
		return result, err
	}
	leases := make([]tagevict.Lease, len(req.Acquire))
	if err := e.acquire(ctx, status, req, leases); err != nil {
		var taken []tagevict.Ticket
		for _, lease := range leases {
			if lease.Ticket.Token != "" {
				taken = append(taken, lease.Ticket)
			}
		}
		_ = e.renew(ctx, status, taken, 0) // else they lapse
		e.relieve(ctx, err, e.shardOf(req.Acquire[rand.IntN(len(req.Acquire))], status), nil)
		return result, err
	}
	return tagevict.LeaseResult{Leases: leases}, nil
}

func (e *Engine) acquire(ctx context.Context, status *Status, req tagevict.LeaseRequest, leases []tagevict.Lease) error {
	return e.sendRounds(ctx, e.splitKeys(status.Shards, req.Acquire, readsPerScript), func(p part) runner.Call {
		args := []string{e.check(status), nonce(), millis(req.TTL), Flag(req.Force)}
		// A second copy finds the first one's leases taken, and its caller
		// waits until they lapse.
		return runner.Call{Script: leaseScript, Keys: p.shard.keys, Args: pick(args, req.Acquire, p), Repeatable: true}
	}, func(p part, msg *rueidis.RedisMessage) error {
		items, err := msg.ToArray()
		if err != nil || len(items) != 4*len(p.indexes) {
			return errReply
		}
		for j, i := range p.indexes {
			left, _ := items[4*j+1].AsInt64()
			leases[i].Hit, _ = found{data: bytesOf(&items[4*j]), timed: true, left: left}.hit(true, e.config.MaxValueBytes)
			leases[i].Holder, _ = items[4*j+3].ToString()
			if token, _ := items[4*j+2].ToString(); token != "" {
				leases[i].Ticket = tagevict.Ticket{Key: req.Acquire[i], Token: token}
			}
		}
		return nil
	})
}

// renew makes leases last ttl from now; 0 gives them up.
func (e *Engine) renew(ctx context.Context, status *Status, tickets []tagevict.Ticket, ttl time.Duration) error {
	rounds := e.split(status.Shards, len(tickets), keysPerStep, func(i int) (string, int) { return tickets[i].Key, 1 })
	return e.sendRounds(ctx, rounds, func(p part) runner.Call {
		args := []string{millis(ttl)}
		for _, i := range p.indexes {
			args = append(args, tickets[i].Key, tickets[i].Token)
		}
		return runner.Call{Script: renewScript, Keys: p.shard.keys, Args: args, Repeatable: true}
	}, func(part, *rueidis.RedisMessage) error { return nil })
}

// Flag returns a script's argument for a boolean.
func Flag(on bool) string {
	if on {
		return "1"
	}
	return "0"
}
