package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/keyname"
)

// source is something to walk with a cursor.
type source struct {
	command func(b rueidis.Builder, cursor string) rueidis.Completed
	place   func(element string) (shard int, name string, ok bool)
}

// pageSize returns the COUNT of a scan. miniredis's cursors are positions,
// which skip elements when others are removed, so there one page has all.
func (e *Engine) pageSize() string {
	if e.Status().Emulated {
		return "1000000000"
	}
	return "500"
}

func (e *Engine) keyspace(family keyname.Family) source {
	return source{
		command: func(b rueidis.Builder, cursor string) rueidis.Completed {
			return b.Arbitrary("SCAN").Args(cursor, "MATCH", e.space.Pattern(family), "COUNT", e.pageSize()).Build()
		},
		place: func(key string) (int, string, bool) { return e.space.Split(key, family) },
	}
}

// Scan visits, a page at a time, the names of the shards' keys in a family. It
// scans the whole keyspace. A name may come twice.
func (e *Engine) Scan(ctx context.Context, shards []int, family keyname.Family, visit func(shard int, names []string) error) error {
	return e.walk(ctx, shards, e.keyspace(family), func(pages map[int][]string) error {
		for shard, names := range pages {
			if err := visit(shard, names); err != nil {
				return err
			}
		}
		return nil
	})
}

// ScanRegistry visits, a page at a time, the stored tags that a shard has
// registered. A tag may come twice.
func (e *Engine) ScanRegistry(ctx context.Context, shard int, visit func(tags []string) error) error {
	registry := source{
		command: func(b rueidis.Builder, cursor string) rueidis.Completed {
			return b.Arbitrary("SSCAN").Keys(e.shards[shard].name.Registry()).Args(cursor, "COUNT", e.pageSize()).Build()
		},
		place: func(tag string) (int, string, bool) { return shard, tag, true },
	}
	return e.walk(ctx, []int{shard}, registry, func(pages map[int][]string) error {
		for tags := range slices.Chunk(pages[shard], tagsPerStep) {
			if err := visit(tags); err != nil {
				return err
			}
		}
		return nil
	})
}

// unreachedError names the shards that a walk could not finish.
type unreachedError struct {
	shards []int
	cause  error
}

func (u *unreachedError) Error() string { return fmt.Sprintf("scan shards %v: %v", u.shards, u.cause) }
func (u *unreachedError) Unwrap() error { return u.cause }

// walk visits every element that the shards hold from its start to its end. It
// calls visit after each step, even with nothing.
//
// A cursor means nothing to another server process, and a slot that moves takes
// its keys past it. So each node is walked over one connection, and a shard
// counts as done only if that node held all of it at every step.
func (e *Engine) walk(ctx context.Context, shards []int, from source, visit func(pages map[int][]string) error) error {
	pending := slices.Clone(shards)
	for advanced := time.Now(); len(pending) > 0; {
		var cause error
		for _, node := range e.candidates() {
			done, nodeErr, err := e.walkNode(ctx, node, pending, from, visit)
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return err
			}
			if pending = slices.DeleteFunc(pending, func(i int) bool { return slices.Contains(done, i) }); len(pending) == 0 {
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
		if !errors.Is(cause, tagevict.ErrUnavailable) || time.Since(advanced) > e.run.Timeout() {
			return &unreachedError{pending, cause}
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(50 * time.Millisecond):
		}
		// A routed command makes the client learn of new nodes.
		step, cancel := e.run.Step(ctx)
		client := e.run.Client()
		client.Do(step, client.B().Arbitrary("EXISTS").Keys(e.shards[pending[0]].keys[0]).Build())
		cancel()
	}
	return nil
}

// candidates returns the nodes that may be a shard's primary. Outside a Cluster
// a replica cannot be told by its answers, but the client knows its primary.
func (e *Engine) candidates() []rueidis.Client {
	if !e.run.Cluster() {
		return []rueidis.Client{e.run.Client()}
	}
	return slices.Collect(maps.Values(e.run.Client().Nodes()))
}

var errElsewhere = fmt.Errorf("%w: no node holds all of the shard", tagevict.ErrUnavailable)

// walkNode returns the shards that it finished, what kept it from others, and
// the error of visit.
func (e *Engine) walkNode(ctx context.Context, node rueidis.Client, shards []int, from source, visit func(map[int][]string) error) (done []int, nodeErr, visitErr error) {
	conn, release, err := e.run.Dedicate(ctx, node)
	if err != nil {
		return nil, err, nil
	}
	defer func() {
		if nodeErr != nil && !errors.Is(nodeErr, errElsewhere) {
			conn.Close()
		}
		release()
	}()
	if shards, nodeErr = e.held(ctx, conn, shards); nodeErr != nil {
		return nil, nodeErr, nil
	}
	for cursor := "0"; ; {
		step, cancel := e.run.Step(ctx)
		page, err := conn.Do(step, from.command(conn.B(), cursor)).AsScanEntry()
		cancel()
		if err != nil {
			return nil, e.run.Explain(ctx, err), nil
		}
		if shards, nodeErr = e.held(ctx, conn, shards); nodeErr != nil {
			return nil, nodeErr, nil
		}
		for first := true; first || len(page.Elements) > 0; first = false {
			pages, n := map[int][]string{}, min(len(page.Elements), keysPerStep)
			for _, element := range page.Elements[:n] {
				if shard, name, ok := from.place(element); ok && slices.Contains(shards, shard) {
					pages[shard] = append(pages[shard], name)
				}
			}
			if err := visit(pages); err != nil {
				return nil, nil, err
			}
			page.Elements = page.Elements[n:]
		}
		if page.Cursor == 0 {
			return shards, nil, nil
		}
		cursor = fmt.Sprint(page.Cursor)
	}
}

// held returns those of the shards that the node holds whole. Asked for a key
// that never exists, any other node redirects.
func (e *Engine) held(ctx context.Context, conn rueidis.DedicatedClient, shards []int) (held []int, err error) {
	if !e.run.Cluster() {
		return slices.Clone(shards), nil
	}
	probes := make([]rueidis.Completed, len(shards))
	for i, shard := range shards {
		// A replica that serves reads redirects a write.
		command := "UNLINK"
		if e.config.ReadOnly {
			command = "EXISTS"
		}
		probes[i] = conn.B().Arbitrary(command).Keys(e.shards[shard].keys[0]).Build()
	}
	step, cancel := e.run.Step(ctx)
	defer cancel()
	for i, result := range conn.DoMulti(step, probes...) {
		err := e.run.Explain(ctx, result.Error())
		if err == nil {
			held = append(held, shards[i])
		} else if result.NonRedisError() != nil || !errors.Is(err, tagevict.ErrUnavailable) {
			return nil, err
		}
	}
	if len(held) == 0 {
		return nil, errElsewhere
	}
	return held, nil
}
