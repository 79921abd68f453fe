package index

import (
	"context"
	"fmt"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var auditScript = runner.Load("tagset/audit.lua")

// Info describes an entry.
type Info struct {
	Tags []string      // sorted
	TTL  time.Duration // fresh time left, or tagevict.NoExpiry; 0 if Expired
	Size int           // of the value, in bytes

	Expired bool // past its TTL and kept for its grace
	Absent  bool // it records that the source has no such item
	Orphan  bool // missing from the set of one of its tags
}

// Inspect describes a key's entry without reading its value. It finds one that a
// read would not return, too, and says why.
func Inspect(ctx context.Context, e *engine.Engine, key string) (info Info, found bool, err error) {
	status, err := e.Readable()
	if err == nil {
		err = limits.Keys(key)
	}
	if err == nil {
		err = audit(ctx, e, keyname.ShardOf(key, status.Shards), []string{key}, false, func(i Info) { info, found = i, true })
	}
	if err != nil {
		return Info{}, false, fmt.Errorf("inspect key %s: %w", limits.Quote(key), err)
	}
	return info, found, nil
}

// audit visits the entries that exist among keys. With repair it deletes the
// orphans.
func audit(ctx context.Context, e *engine.Engine, shard int, keys []string, repair bool, visit func(Info)) error {
	for len(keys) > 0 {
		msg, err := e.Runner().Do(ctx, runner.Call{
			Script: auditScript, Keys: e.Space().Shard(shard).ScriptKeys(), Repeatable: true,
			Args: append([]string{engine.Flag(repair)}, keys[:min(len(keys), 200)]...),
		})
		if err != nil {
			return err
		}
		rows, _ := msg.ToArray()
		if len(rows) == 0 {
			return fmt.Errorf("%w: the audit script gave no reply", tagevict.ErrUnsupported)
		}
		for _, row := range rows {
			fields, _ := row.ToArray()
			length, _ := fields[0].AsInt64()
			left, _ := fields[1].AsInt64()
			orphan, _ := fields[2].AsBool()
			start, _ := fields[3].AsBytes()
			if header, ok := entry.Decode(start); ok {
				info := Info{Tags: limits.Distinct(header.Tags()), Size: int(length) - len(start) + len(header.Value), Absent: header.Absent, Orphan: orphan}
				info.TTL, _, info.Expired = engine.Freshness(left, header.GraceMillis)
				visit(info)
			}
		}
		keys = keys[len(rows):]
	}
	return nil
}
