package index

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

const keysPerStep = 200

var describeScript = runner.Load("tagset/describe.lua")

// Info describes an entry.
type Info struct {
	Key     string
	Tags    []string  // sorted, with key tags
	Written time.Time // zero if the entry does not say

	// TTL is the fresh time left, or tagevict.NoExpiry. It is 0 if the entry is
	// Expired, and if it is SoftPurged, the time until it goes.
	TTL time.Duration

	// Size is the value's length, and StoredSize its length after compression.
	Size, StoredSize int

	Expired    bool // past its TTL and kept for its grace
	SoftPurged bool // within the window of a soft purge
	Absent     bool // it records that the source has no such item
	Orphan     bool // missing from the set of one of its tags
}

// Inspect describes a key's entry without reading its value. It finds one that a
// read would not return, too, and says why; but in the lazy store only a read
// can tell that an entry has been purged.
func Inspect(ctx context.Context, e *engine.Engine, key string) (info Info, found bool, err error) {
	status, err := e.Check(ctx)
	if err = cmp.Or(limits.Keys(key), err); err == nil && slices.Contains(status.Live, status.Layout.ShardOf(key)) {
		err = describe(ctx, e, status.Layout.ShardOf(key), []string{key}, false, func(i Info) { info, found = i, true })
	}
	if err != nil {
		return Info{}, false, fmt.Errorf("inspect key %s: %w", limits.Quote(key), err)
	}
	return info, found, nil
}

// Entries describes every entry, as Inspect does. It scans the keyspace, and
// like SCAN may repeat a key.
func Entries(ctx context.Context, e *engine.Engine, visit func(Info)) error {
	status, err := e.Check(ctx)
	if err != nil {
		return err
	}
	return e.Scan(ctx, status.Live, keyname.Entries, func(shard int, keys []string) error {
		return describe(ctx, e, shard, keys, false, visit)
	})
}

// describe visits the entries that exist among keys. With repair it deletes the
// orphans.
func describe(ctx context.Context, e *engine.Engine, shard int, keys []string, repair bool, visit func(Info)) error {
	lazy := e.Config().Kind == engine.Lazy
	for len(keys) > 0 {
		msg, err := e.Runner().Do(ctx, runner.Call{
			Script: describeScript, Keys: e.ScriptKeys(shard), Repeatable: true,
			Args: append([]string{"", runner.Flag(repair)}, keys[:min(len(keys), keysPerStep)]...),
		})
		if err != nil {
			return err
		}
		rows, _ := msg.ToArray()
		if len(rows) == 0 {
			return fmt.Errorf("%w: the script that describes entries gave no reply", store.ErrUnsupported)
		}
		for i, row := range rows {
			fields, _ := row.ToArray()
			length, _ := fields[0].AsInt64()
			left, _ := fields[1].AsInt64()
			orphan, _ := fields[2].AsBool()
			start, _ := fields[3].AsBytes()
			header, ok := entry.Decode(start)
			if !ok {
				continue
			}
			info := Info{
				Key: keys[i], Tags: limits.Distinct(header.Tags()), Written: header.Written(),
				SoftPurged: header.SoftPurged, Absent: header.Absent, Orphan: orphan && !lazy,
			}
			if lazy {
				length -= int64(header.StampsSize())
			}
			info.StoredSize, info.Size = header.Sizes(int(length))
			if header.SoftPurged {
				header.GraceMillis = 0 // the key's TTL is what is left of the window
			}
			info.TTL, _, info.Expired = engine.Freshness(left, header.GraceMillis)
			visit(info)
		}
		keys = keys[len(rows):]
	}
	return nil
}
