package versioned

import (
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict/internal/redis/engine"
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

	// Timeout bounds each step of a call, whatever its context. The default
	// is 5 seconds.
	Timeout time.Duration

	// HoldOff refuses this store's fenced writes for so long after anyone's
	// purge of one of their tags, or delete of their key. Set it to the longest
	// lag of the database replica that loaders read. In a new namespace, or one
	// whose purge log was lost, it refuses them all for so long.
	HoldOff time.Duration

	// WaitReplicas makes Purge, Delete and Clear succeed only once so many
	// replicas of each primary hold the change.
	WaitReplicas int

	// ReadOnly makes the store write nothing at all. Calls that would fail with
	// tagevict.ErrReadOnly.
	ReadOnly bool

	// Shards is how many shards a new namespace has on a Cluster: 1, 2, 4, 8, 16
	// or 32, which is the default. A purge costs by the shard, and a namespace
	// can use no more primaries than it has shards. A store that disagrees with
	// its namespace gets tagevict.ErrFormat. A single server has one shard.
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

func (o Options) config() engine.Config {
	return engine.Config{
		Kind: engine.Lazy, Namespace: o.Namespace, DefaultTTL: o.DefaultTTL, MaxValueBytes: o.MaxValueBytes,
		Timeout: o.Timeout, HoldOff: o.HoldOff, WaitReplicas: o.WaitReplicas,
		Shards: o.Shards, Compress: o.Compress, StartOffline: o.StartOffline, Actor: o.Actor, HistoryBytes: o.HistoryBytes,
		ReadOnly: o.ReadOnly, Logger: o.Logger, MeterProvider: o.MeterProvider, TracerProvider: o.TracerProvider,
	}
}
