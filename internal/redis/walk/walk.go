// Package walk scans with a cursor and misses nothing, even across a failover or
// a resharding.
package walk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

// Walker scans data that is divided into numbered parts, each within one slot.
type Walker struct {
	Runner *runner.Runner

	// Unit is what errors call a part.
	Unit string

	// Command builds one step of the scan.
	Command func(b rueidis.Builder, cursor string) rueidis.Completed

	// Held returns, in their order, those of the parts that a Cluster's node
	// holds whole, as their primary. In a walk of one part it must name a key in
	// that part's slot, which leads the connection to its node.
	Held func(ctx context.Context, conn rueidis.DedicatedClient, parts []int) ([]int, error)

	// Key returns a key in a part's slot. With Confirm, the walk deletes it.
	Key func(part int) string

	// Confirm, if not nil, has each node's replicas confirm what the walk has
	// seen there. Until then its parts are not done.
	Confirm *runner.Replication
}

var errElsewhere = fmt.Errorf("%w: no node holds all of it", store.ErrUnavailable)

// Walk visits every element that the parts hold from its start to its end. It
// calls visit after each step, even with nothing, and with the parts that the
// step was for. Elements may come twice, and may be of other parts.
//
// A cursor means nothing to another server process, and a slot that moves takes
// its keys past it. So each node is walked over one connection, and a part
// counts as done only if that node held all of it at every step.
func (w *Walker) Walk(ctx context.Context, parts []int, visit func(held []int, elements []string) error) error {
	pending := slices.Sorted(slices.Values(parts))
	for advanced := time.Now(); len(pending) > 0; {
		var cause error
		for _, node := range w.candidates(len(parts)) {
			done, nodeErr, err := w.walkNode(ctx, node, pending, visit)
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return err
			}
			pending = slices.DeleteFunc(pending, func(part int) bool {
				_, found := slices.BinarySearch(done, part)
				return found
			})
			if len(pending) == 0 {
				return nil
			}
			if len(done) > 0 {
				advanced = time.Now()
			}
			if cause == nil || nodeErr != nil && !errors.Is(nodeErr, errElsewhere) {
				cause = nodeErr
			}
		}
		cause = cmp.Or(cause, errElsewhere)
		if !errors.Is(cause, store.ErrUnavailable) || time.Since(advanced) > w.Runner.Timeout() {
			return fmt.Errorf("scan %d of %d %ss, from %d on: %w", len(pending), len(parts), w.Unit, pending[0], cause)
		}
		if !backoff.Sleep(ctx, 50*time.Millisecond) {
			return ctx.Err()
		}
		// A routed command makes the client learn of new nodes.
		step, cancel := w.Runner.Step(ctx)
		client := w.Runner.Client()
		client.Do(step, client.B().Arbitrary("EXISTS").Keys(w.Key(pending[0])).Build())
		cancel()
	}
	return nil
}

// candidates returns the nodes that may be the primary of some of so many parts.
// Outside a Cluster a replica cannot be told by its answers, but the client knows
// its primary. On a Cluster it most likely knows a single part's, which saves
// waiting for a silent node that has nothing to do with it.
func (w *Walker) candidates(parts int) (nodes []rueidis.Client) {
	client := w.Runner.Client()
	if !w.Runner.Cluster() {
		return []rueidis.Client{client}
	}
	if parts == 1 {
		nodes = append(nodes, client)
	}
	return slices.AppendSeq(nodes, maps.Values(client.Nodes()))
}

// walkNode returns the parts that it finished, what kept it from others, and
// the error of visit.
func (w *Walker) walkNode(ctx context.Context, node rueidis.Client, parts []int, visit func([]int, []string) error) (done []int, nodeErr, visitErr error) {
	conn, release, err := w.Runner.Dedicate(ctx, node)
	if err != nil {
		return nil, err, nil
	}
	defer func() {
		if nodeErr != nil && !errors.Is(nodeErr, errElsewhere) {
			conn.Close()
		}
		release()
	}()
	if parts, nodeErr = w.held(ctx, conn, parts); nodeErr != nil {
		return nil, nodeErr, nil
	}
	for elements, err := range pages(func(cursor string) (rueidis.RedisMessage, error) {
		step, cancel := w.Runner.Step(ctx)
		defer cancel()
		return conn.Do(step, w.Command(conn.B(), cursor)).ToMessage()
	}) {
		if err != nil {
			return nil, w.Runner.Explain(ctx, err), nil
		}
		if parts, nodeErr = w.held(ctx, conn, parts); nodeErr != nil {
			return nil, nodeErr, nil
		}
		if err := visit(parts, elements); err != nil {
			return nil, nil, err
		}
	}
	if w.Confirm != nil {
		if nodeErr = w.Confirm.Confirm(ctx, conn, w.Key(parts[0])); nodeErr != nil {
			return nil, nodeErr, nil
		}
	}
	return parts, nil, nil
}

func (w *Walker) held(ctx context.Context, conn rueidis.DedicatedClient, parts []int) ([]int, error) {
	if !w.Runner.Cluster() {
		return slices.Clone(parts), nil
	}
	held, err := w.Held(ctx, conn, parts)
	if err == nil && len(held) == 0 {
		err = errElsewhere
	}
	return held, err
}
