package store

import (
	"cmp"
	"log/slog"
	"strconv"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const (
	// DefaultTimeout bounds one step of a call unless the user sets another bound.
	DefaultTimeout = 5 * time.Second

	// MaxShards is the most shards that a namespace has.
	MaxShards = 32
)

// ReadMode says whether a tag-set store verifies its reads.
type ReadMode int

// The read modes, which package tagset documents.
const (
	ReadAuto ReadMode = iota
	ReadPlain
	ReadVerified
)

// Options is tagset.Options, which documents the fields and converts to it.
type Options struct {
	Namespace         string
	DefaultTTL        time.Duration
	MaxValueBytes     int
	Timeout           time.Duration
	ReadMode          ReadMode
	HoldOff           time.Duration
	WaitReplicas      int
	KeepAfterRollback bool
	ReadOnly          bool
	Shards            int
	Compress          bool
	StartOffline      bool
	Actor             string
	HistoryBytes      int
	Logger            *slog.Logger
	MeterProvider     metric.MeterProvider
	TracerProvider    trace.TracerProvider
}

// Complete refuses options that make no sense, and fills in the defaults.
func (o *Options) Complete() error {
	var namespaceErr, ttlErr, modeErr, shardsErr error
	o.Namespace, namespaceErr = limits.Namespace(o.Namespace)
	o.DefaultTTL, ttlErr = limits.TTL(o.DefaultTTL, limits.DefaultTTL)
	o.MaxValueBytes = cmp.Or(o.MaxValueBytes, limits.DefaultMaxValue)
	o.Timeout = cmp.Or(o.Timeout, DefaultTimeout)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	if o.ReadMode < ReadAuto || o.ReadMode > ReadVerified {
		modeErr = &limits.Error{What: "ReadMode", Limit: "ReadAuto, ReadPlain or ReadVerified", Got: strconv.Itoa(int(o.ReadMode))}
	}
	if o.Shards < 0 || o.Shards > MaxShards {
		shardsErr = &limits.Error{What: "Shards", Limit: "from 1 to 32, or 0 for the default", Got: strconv.Itoa(o.Shards)}
	}
	return cmp.Or(namespaceErr, ttlErr, modeErr, shardsErr,
		limits.NotNegative("MaxValueBytes", o.MaxValueBytes), limits.NotNegative("Timeout", o.Timeout),
		limits.NotNegative("HoldOff", o.HoldOff), limits.NotNegative("WaitReplicas", o.WaitReplicas))
}

// Telemetry returns the source of the metrics and spans of a kind of store.
func (o *Options) Telemetry(kind string) telemetry.Source {
	return telemetry.New(o.MeterProvider, o.TracerProvider, attribute.String("namespace", o.Namespace), attribute.String("store", kind))
}
