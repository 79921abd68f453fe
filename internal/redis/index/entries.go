package index

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var describeScript = runner.Load("tagset/describe.lua")

// Info describes an entry.
type Info struct {
	Key     string
	Shard   int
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
func (x Index) Inspect(ctx context.Context, shard int, key string) (info Info, found bool, err error) {
	if slices.Contains(x.Shards, shard) {
		err = x.describe(ctx, shard, []string{key}, false, func(i Info) { info, found = i, true })
	}
	return info, found, err
}

// Entries describes every entry, as Inspect does. It scans the keyspace.
func (x Index) Entries(ctx context.Context, visit func(Info)) error {
	return x.Scan(ctx, keyname.Entries, func(shard int, keys []string) error { return x.describe(ctx, shard, keys, false, visit) })
}

// describe visits the entries that exist among keys. With repair it deletes the
// orphans.
func (x Index) describe(ctx context.Context, shard int, keys []string, repair bool, visit func(Info)) error {
	for len(keys) > 0 {
		msg, err := x.Runner.Do(ctx, x.call(describeScript, shard, repair, keys))
		rows, _ := msg.ToArray()
		if len(rows) == 0 {
			return cmp.Or(err, errReply)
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
				Key: keys[i], Shard: shard, Tags: limits.Distinct(header.Tags()), Written: header.Written(),
				SoftPurged: header.SoftPurged, Absent: header.Absent, Orphan: orphan && !x.Lazy,
			}
			if x.Lazy {
				length -= int64(header.StampsSize())
			}
			info.StoredSize, info.Size = header.Sizes(int(length))
			if header.SoftPurged {
				header.GraceMillis = 0 // the key's TTL is what is left of the window
			}
			info.TTL, _, info.Expired = entry.Freshness(left, header.GraceMillis)
			visit(info)
		}
		keys = keys[len(rows):]
	}
	return nil
}
