package tagset

import (
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict/internal/store"
)

// Options configures a [Store]. Every zero value is a safe default.
type Options struct {
	// Namespace keeps this store's keys apart from others': 1 to 64 characters
	// of A-Za-z0-9_.-. Empty means "default".
	Namespace string

	// DefaultTTL stands for a TTL of 0. The default is 10 minutes.
	DefaultTTL time.Duration

	// MaxValueBytes bounds a value. The default is 32 MiB.
	MaxValueBytes int

	// Timeout bounds each step of a call, whatever its context. A large purge
	// has many steps. The default is 5 seconds.
	Timeout time.Duration

	// ReadMode overrides the choice between plain and verified reads. The lazy store
	// has no such choice.
	ReadMode ReadMode

	// HoldOff refuses this store's fenced writes for so long after anyone's
	// purge of one of their tags, or delete of their key. Set it to the longest
	// lag of the database replica that loaders read. In a new namespace, and
	// after Clear or a rollback of Redis, it refuses them all for so long.
	HoldOff time.Duration

	// WaitReplicas makes a purge, a delete, a clear and a Set that may replace something
	// succeed only once so many replicas of each primary hold the change. A failover then
	// keeps the entries, so it must cover every replica that can be promoted. The
	// namespace's other stores wait too, while this one is open.
	WaitReplicas int

	// KeepAfterRollback keeps a shard's entries when Redis has restarted or failed
	// over, though purged ones may be among them. By default the shard starts empty.
	KeepAfterRollback bool

	// ReadOnly makes the store write nothing at all. Calls that would fail with
	// tagevict.ErrReadOnly, and memory tiers on it do not serve.
	ReadOnly bool

	// Shards is how many shards a new namespace has on a Cluster, from 1 to 32. By
	// default it has one on each primary, and a store follows its namespace. With
	// another number than that has, New fails with tagevict.ErrFormat. A single
	// server has one shard.
	Shards int

	// Compress stores a value of 1 KiB or more compressed with zstd, if that
	// saves at least an eighth. Every reader reads both forms without the
	// option, and misses on a value that would exceed its own MaxValueBytes.
	Compress bool

	// StartOffline opens the store even if the server cannot be reached, after
	// trying for Timeout at most. Until the server has been checked, calls fail
	// with tagevict.ErrUnavailable and a Cache answers from its loaders. With
	// ForceSingleClient, rueidis.NewClient returns a usable client beside its
	// error; it makes none for a Cluster or Sentinel that it cannot reach.
	StartOffline bool

	// Actor says in the history who made this store's purges. The default is
	// PROGRAM@HOST.
	Actor string

	// HistoryBytes sets the size of the namespace's history of purges, for all
	// its writers. Zero leaves the size as it is: 4 MiB, unless someone has set
	// it. A negative value keeps this store from writing to the history.
	HistoryBytes int

	// Logger gets warnings. The default is slog.Default.
	Logger *slog.Logger

	// MeterProvider and TracerProvider turn metrics and spans on.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

// ReadMode says how a [Store] reads.
type ReadMode = store.ReadMode

const (
	// ReadAuto verifies reads if the server's eviction policy is an allkeys
	// one, has been since the namespace was last pruned, or cannot be read.
	// The store looks every two seconds.
	ReadAuto = store.ReadAuto

	// ReadPlain reads with one MGET. It serves stale entries if the server
	// evicts a tag set.
	ReadPlain = store.ReadPlain

	// ReadVerified returns an entry only if it is still in the set of each of
	// its tags.
	ReadVerified = store.ReadVerified
)
