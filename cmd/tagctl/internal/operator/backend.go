package operator

import (
	"context"
	"fmt"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/walk"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv/rediskv"
)

func (l Lazy) backendNames() keyname.Backend { return keyname.OnBackend(l.Engine.Config().Namespace) }

// backendInUse reports whether a store on rediskv has anything to invalidate. A
// load in flight needs the purge log, an entry needs the empty tag's marker, and
// a memory tier needs the channel's head. The log is checked first, because a
// fill creates its markers before it passes the log.
func (l Lazy) backendInUse(ctx context.Context) (bool, error) {
	names := l.backendNames()
	for _, key := range []string{names.Log(), names.Marker(""), keyname.ChannelHead(names.Channel())} {
		msg, err := l.Engine.Runner().Do(ctx, runner.Call{Command: "EXISTS", Keys: []string{key}, Repeatable: true})
		if n, _ := msg.AsInt64(); n > 0 || err != nil {
			return err == nil, err
		}
	}
	return false, nil
}

// invalidateOnBackend leaves no key in a namespace that has no such store.
func (l Lazy) invalidateOnBackend(ctx context.Context, req tagevict.InvalidateRequest) (used bool, err error) {
	if used, err = l.backendInUse(ctx); err != nil {
		return false, fmt.Errorf("%w: look for a store on rediskv: %w", tagevict.ErrIncomplete, err)
	} else if !used {
		return false, nil
	}
	store, err := l.openBackend()
	if err != nil {
		return true, err
	}
	defer store.Close()
	_, err = store.Invalidate(ctx, req)
	return true, err
}

// openBackend opens the store on rediskv, which the caller must close.
func (l Lazy) openBackend() (*versioned.Store, error) {
	c := l.Engine.Config()
	backend, err := rediskv.New(l.Engine.Runner().Client(), rediskv.Options{Timeout: c.Timeout, WaitReplicas: c.WaitReplicas})
	if err != nil {
		return nil, err
	}
	return versioned.NewStoreOn(backend, versioned.Options{
		Namespace: c.Namespace, Timeout: c.Timeout, ReadOnly: c.ReadOnly, Logger: c.Logger,
		MeterProvider: c.MeterProvider, TracerProvider: c.TracerProvider,
	})
}

// backendTags visits the tags that have a marker, the empty one among them.
func (l Lazy) backendTags(ctx context.Context, visit func(tag string)) error {
	if used, err := l.backendInUse(ctx); !used {
		return err
	}
	return walk.Keys(ctx, l.Engine.Runner(), l.backendNames().Marker(""), func(tags []string) error {
		for _, tag := range tags {
			visit(tag)
		}
		return nil
	})
}
