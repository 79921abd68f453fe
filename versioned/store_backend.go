package versioned

import (
	"fmt"

	"github.com/tagevict/tagevict/internal/kvstore"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

// NewStoreOn opens a store on any key-value backend, such as [kv.NewMemory]'s
// or package rediskv's. It keeps the promises of one from [NewStore], with more
// calls for a write or a purge. The caller keeps the backend.
//
// Replication, sharding and compression are the backend's affair, so WaitReplicas,
// KeepAfterRollback, Shards and Compress must be zero. Opening calls no backend, with
// or without StartOffline. The store keeps no history, whatever Actor and
// HistoryBytes say, and no audit log.
//
// Unless the backend is a [kv.Broadcaster], a Cache with a memory tier needs
// DisableBus, and must then be the only one that uses the namespace.
func NewStoreOn(backend kv.Backend, options Options) (*Store, error) {
	o := store.Options(options)
	err := o.Complete()
	switch {
	case err != nil:
	case backend == nil:
		err = fmt.Errorf("%w: the backend is nil", store.ErrInvalid)
	case o.WaitReplicas != 0:
		err = &limits.Error{What: "WaitReplicas", Limit: "0 on a kv.Backend, which sees to its own replicas", Got: fmt.Sprint(o.WaitReplicas)}
	case o.KeepAfterRollback:
		err = &limits.Error{What: "KeepAfterRollback", Limit: "false on a kv.Backend, which sees to its own restarts", Got: "true"}
	case o.Shards != 0:
		err = &limits.Error{What: "Shards", Limit: "0 on a kv.Backend, which places its own keys", Got: fmt.Sprint(o.Shards)}
	case o.Compress:
		err = &limits.Error{What: "Compress", Limit: "false on a kv.Backend, which may compress values itself", Got: "true"}
	}
	if err != nil {
		return nil, fmt.Errorf("open store: %w", err)
	}
	return &Store{store.NewClient(kvstore.New(backend, o), o.Telemetry("lazy"))}, nil
}
