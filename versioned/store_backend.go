package versioned

import (
	"fmt"

	"go.opentelemetry.io/otel/attribute"

	"github.com/tagevict/tagevict/internal/kvstore"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/versioned/kv"
)

// NewStoreOn opens a store on any key-value backend, such as [kv.NewMemory]'s
// or package rediskv's. It keeps the promises of one from [NewStore], with more
// calls for a write or a purge. The caller keeps the backend.
//
// Replication, sharding and compression are the backend's affair, so
// WaitReplicas, Shards and Compress must be zero. Opening calls no backend, with
// or without StartOffline. The store keeps no history, whatever Actor and
// HistoryBytes say, no audit log, and no entry's Shape or time of writing.
// HoldOff covers purges, but not Delete.
//
// Unless the backend is a [kv.Broadcaster], a Cache with a memory tier needs
// DisableBus, and must then be the only one that uses the namespace.
func NewStoreOn(backend kv.Backend, options Options) (*Store, error) {
	c := options.config()
	err := c.Check()
	switch {
	case err != nil:
	case c.WaitReplicas != 0:
		err = &limits.Error{What: "WaitReplicas", Limit: "0 on a kv.Backend, which sees to its own replicas", Got: fmt.Sprint(c.WaitReplicas)}
	case c.Shards != 0:
		err = &limits.Error{What: "Shards", Limit: "0 on a kv.Backend, which places its own keys", Got: fmt.Sprint(c.Shards)}
	case c.Compress:
		err = &limits.Error{What: "Compress", Limit: "false on a kv.Backend, which may compress values itself", Got: "true"}
	}
	if err == nil && backend == nil {
		err = fmt.Errorf("%w: the backend is nil", limits.ErrInvalid)
	}
	if err != nil {
		return nil, fmt.Errorf("open store: %w", err)
	}
	return &Store{kvstore.New(backend, kvstore.Config{
		Namespace: c.Namespace, DefaultTTL: c.DefaultTTL, MaxValueBytes: c.MaxValueBytes,
		Timeout: c.Timeout, HoldOff: c.HoldOff, ReadOnly: c.ReadOnly, Logger: c.Logger,
		Telemetry: telemetry.New(c.MeterProvider, c.TracerProvider,
			attribute.String("namespace", c.Namespace), attribute.String("store", c.Kind.String())),
	})}, nil
}
