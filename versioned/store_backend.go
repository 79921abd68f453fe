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
// Options.WaitReplicas must be 0, because replication is the backend's affair.
// Unless the backend is a [kv.Broadcaster], a Cache with a memory tier needs
// DisableBus, and must then be the only one that uses the namespace.
func NewStoreOn(backend kv.Backend, options Options) (*Store, error) {
	c := options.config()
	err := c.Check()
	if err == nil && c.WaitReplicas != 0 {
		err = &limits.Error{What: "WaitReplicas", Limit: "0 on a kv.Backend, which sees to its own replicas", Got: fmt.Sprint(c.WaitReplicas)}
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
