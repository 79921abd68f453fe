package engine

import (
	"context"
	"errors"
	"slices"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/walk"
	"github.com/tagevict/tagevict/internal/store"
)

// keysPerStep bounds the names in a page of a scan.
const keysPerStep = 500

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
			return b.Arbitrary("SSCAN").Keys(e.space.Shard(shard).Registry()).Args(cursor, "COUNT", e.pageSize()).Build()
		},
		place: func(tag string) (int, string, bool) { return shard, tag, true },
	}
	return e.walk(ctx, []int{shard}, registry, func(pages map[int][]string) error {
		for tags := range slices.Chunk(pages[shard], namesPerStep) {
			if err := visit(tags); err != nil {
				return err
			}
		}
		return nil
	})
}

// walk visits every element that the shards hold from its start to its end. It
// calls visit after each step, even with nothing.
func (e *Engine) walk(ctx context.Context, shards []int, from source, visit func(pages map[int][]string) error) error {
	walker := walk.Walker{
		Runner: e.run, Unit: "shard", Command: from.command, Held: e.held,
		Key: func(shard int) string { return string(e.space.Shard(shard)) },
	}
	return walker.Walk(ctx, shards, func(held []int, elements []string) error {
		for first := true; first || len(elements) > 0; first = false {
			pages, n := map[int][]string{}, min(len(elements), keysPerStep)
			for _, element := range elements[:n] {
				if shard, name, ok := from.place(element); ok && slices.Contains(held, shard) {
					pages[shard] = append(pages[shard], name)
				}
			}
			if err := visit(pages); err != nil {
				return err
			}
			elements = elements[n:]
		}
		return nil
	})
}

// held returns those of the shards that the node holds whole. Asked for a key
// that never exists, any other node redirects.
func (e *Engine) held(ctx context.Context, conn rueidis.DedicatedClient, shards []int) (held []int, err error) {
	probes := make([]rueidis.Completed, len(shards))
	for i, shard := range shards {
		// A replica that serves reads redirects a write.
		command := "UNLINK"
		if e.config.ReadOnly {
			command = "EXISTS"
		}
		probes[i] = conn.B().Arbitrary(command).Keys(string(e.space.Shard(shard))).Build()
	}
	step, cancel := e.run.Step(ctx)
	defer cancel()
	for i, result := range conn.DoMulti(step, probes...) {
		err := e.run.Explain(ctx, result.Error())
		if err == nil {
			held = append(held, shards[i])
		} else if result.NonRedisError() != nil || !errors.Is(err, store.ErrUnavailable) {
			return nil, err
		}
	}
	return held, nil
}
