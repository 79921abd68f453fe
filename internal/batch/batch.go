// Package batch merges calls that would otherwise wait for each other. A lone
// caller is never delayed: there is no timer.
package batch

import (
	"context"
	"runtime"
	"sync"
)

// ScriptLanes suits a send that keeps the server busy: with two lanes, the
// client builds one batch while the server runs the other.
const ScriptLanes = 2

// Queue merges concurrent calls of Do into calls of a send function.
type Queue[Request, Result any] struct {
	lanes    int
	capacity int
	send     func(context.Context, []Request) []Result

	mu      sync.Mutex
	running int                     // sends under way
	open    *group[Request, Result] // callers who wait for a lane
	idle    sync.Cond               // signalled when running drops to 0
}

type group[Request, Result any] struct {
	requests  []Request
	withdrawn map[int]bool
	weight    int
	results   []Result // by the requests' index
	done      chan struct{}
}

// New returns a Queue in which callers gather while lanes sends are under way,
// until one of those ends or their batch weighs capacity. send returns one
// result for each request and must bound its own time. Its context is the
// caller's if there is only one, and otherwise never ends.
func New[Request, Result any](lanes, capacity int, send func(context.Context, []Request) []Result) *Queue[Request, Result] {
	q := &Queue[Request, Result]{lanes: lanes, capacity: capacity, send: send}
	q.idle.L = &q.mu
	return q
}

// Do sends a request, with others if some are waiting too. Its only error is
// the context's. A request that was not yet sent by then never is; one that was
// must stay unchanged, because send may still be using it.
func (q *Queue[Request, Result]) Do(ctx context.Context, request Request, weight int) (result Result, err error) {
	if err := ctx.Err(); err != nil {
		return result, err
	}
	if weight >= q.capacity {
		return q.send(ctx, []Request{request})[0], nil
	}
	q.mu.Lock()
	if q.running < q.lanes {
		q.running++
		q.mu.Unlock()
		defer func() {
			if g := q.next(); g != nil {
				go q.work(g)
			}
		}()
		return q.send(ctx, []Request{request})[0], nil
	}
	if q.open != nil && q.open.weight+weight > q.capacity {
		q.sendFull()
	}
	if q.open == nil {
		q.open = &group[Request, Result]{requests: make([]Request, 0, 32), done: make(chan struct{})}
	}
	g, index := q.open, len(q.open.requests)
	g.requests, g.weight = append(g.requests, request), g.weight+weight
	if g.weight == q.capacity {
		q.sendFull()
	}
	q.mu.Unlock()

	if ctx.Done() == nil {
		<-g.done
		return g.results[index], nil
	}
	select {
	case <-g.done:
		return g.results[index], nil
	case <-ctx.Done():
		q.withdraw(g, index)
		return result, ctx.Err()
	}
}

// sendFull sends the open batch without a lane, since it gains nothing by
// waiting. The caller holds the lock.
func (q *Queue[Request, Result]) sendFull() {
	q.running++
	go q.work(q.open)
	q.open = nil
}

func (q *Queue[Request, Result]) withdraw(g *group[Request, Result], index int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.open != g {
		return
	}
	if g.withdrawn == nil {
		g.withdrawn = map[int]bool{}
	}
	if g.withdrawn[index] = true; len(g.withdrawn) == len(g.requests) {
		q.open = nil
	}
}

// next hands a lane to the waiting callers, or frees it.
func (q *Queue[Request, Result]) next() *group[Request, Result] {
	q.mu.Lock()
	defer q.mu.Unlock()
	if g := q.open; g != nil && q.running <= q.lanes {
		q.open = nil
		return g
	}
	if q.running--; q.running == 0 {
		q.idle.Broadcast()
	}
	return nil
}

func (q *Queue[Request, Result]) work(g *group[Request, Result]) {
	for ; g != nil; g = q.next() {
		if g.withdrawn == nil {
			g.results = q.send(context.Background(), g.requests)
		} else {
			q.sendRemaining(g)
		}
		close(g.done)
		// Callers that come straight back can join the next batch, instead of
		// finding the lane free and each going alone.
		runtime.Gosched()
	}
}

func (q *Queue[Request, Result]) sendRemaining(g *group[Request, Result]) {
	var requests []Request
	var indexes []int
	for i, request := range g.requests {
		if !g.withdrawn[i] {
			requests, indexes = append(requests, request), append(indexes, i)
		}
	}
	g.results = make([]Result, len(g.requests))
	for i, result := range q.send(context.Background(), requests) {
		g.results[indexes[i]] = result
	}
}

// Wait returns when no batch is under way.
func (q *Queue[Request, Result]) Wait() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.running > 0 {
		q.idle.Wait()
	}
}
