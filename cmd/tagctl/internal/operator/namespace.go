// Package operator works on a namespace for someone who need not know which
// stores its services use, and who may have mistyped its name. It starts no store
// unless it is asked to.
package operator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/walk"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv/rediskv"
)

// Options are those of every store that a Namespace opens.
type Options = engine.Config

// Store is a store to write to.
type Store = engine.Engine

// Kinds selects stores.
type Kinds int

// The kinds of store. Lazy covers the one on package rediskv too.
const (
	TagSets Kinds = 1 << iota
	Lazy
	Both = TagSets | Lazy
)

func (k Kinds) String() string {
	return map[Kinds]string{TagSets: "tag-set store", Lazy: "lazy store", Both: "store"}[k]
}

// Namespace is one namespace on one server. It is safe for concurrent use.
type Namespace struct {
	Runner  *runner.Runner
	Options Options
	server  string

	// The stores that have been found. The others are looked for again each time,
	// since a service may start later than a sidecar.
	tagSets, lazy atomic.Pointer[engine.Engine]
	onRediskv     atomic.Pointer[versioned.Store]
}

// New sends nothing. server names the server in messages.
func New(client rueidis.Client, server string, options Options) *Namespace {
	return &Namespace{Runner: runner.New(client, options.Timeout), Options: options, server: server}
}

func (n *Namespace) String() string { return "namespace " + n.Options.Namespace + " on " + n.server }

// Close closes the stores. The client stays open.
func (n *Namespace) Close() {
	for _, e := range []*engine.Engine{n.tagSets.Load(), n.lazy.Load()} {
		if e != nil {
			_ = e.Close()
		}
	}
	if store := n.onRediskv.Load(); store != nil {
		_ = store.Close()
	}
}

// Create returns the store of one kind, for writing. It starts one that is missing.
func (n *Namespace) Create(ctx context.Context, kind Kinds) (*engine.Engine, error) {
	return n.engine(ctx, kind, true)
}

// Stores returns those of the kinds that exist. Beside an error it has the ones that
// could be opened, which are still worth purging.
func (n *Namespace) Stores(ctx context.Context, kinds Kinds) (Stores, error) {
	s := Stores{namespace: n, kinds: kinds}
	var tagSetsErr, lazyErr, rediskvErr error
	if kinds&TagSets != 0 {
		s.tagSets, tagSetsErr = n.engine(ctx, TagSets, false)
	}
	if kinds&Lazy != 0 {
		s.lazy, lazyErr = n.engine(ctx, Lazy, false)
		s.onRediskv, rediskvErr = keep(&n.onRediskv, func() (*versioned.Store, error) { return n.openRediskv(ctx) })
	}
	s.unopened = cmp.Or(tagSetsErr, lazyErr, rediskvErr)
	return s, s.unopened
}

// keep returns the store in slot, and fills an empty slot with the one that open
// finds. It takes no lock, so that concurrent purges do not wait for each other.
func keep[T any, Store interface {
	*T
	Close() error
}](slot *atomic.Pointer[T], open func() (Store, error)) (Store, error) {
	if store := slot.Load(); store != nil {
		return store, nil
	}
	store, err := open()
	if store != nil && !slot.CompareAndSwap(nil, store) {
		_ = store.Close()
	}
	return slot.Load(), err
}

// engine returns nil for a store that does not exist.
func (n *Namespace) engine(ctx context.Context, kind Kinds, create bool) (*engine.Engine, error) {
	slot, config := &n.tagSets, n.Options
	config.Attach = true
	if kind == Lazy {
		slot, config.Kind = &n.lazy, engine.Lazy
		if n.tagSets.Load() != nil {
			config.HistoryBytes = -1 // the tag sets' record of each change is enough
		}
	}
	return keep(slot, func() (*engine.Engine, error) {
		e, err := engine.Open(ctx, n.Runner.Client(), config)
		if err != nil || create {
			return e, err
		}
		// Eviction may have taken all of a store's bookkeeping, and left its entries.
		if exists, err := e.Exists(ctx); !exists && err == nil && (kind == Lazy || !strings.HasPrefix(e.Status().Policy, "allkeys")) {
			return nil, e.Close()
		}
		return e, nil
	})
}

// openRediskv returns nil unless a store on rediskv has something to invalidate. A
// load in flight needs the purge log, an entry needs the empty tag's marker, and
// a memory tier needs the channel's head. The log is checked first, because a
// fill creates its markers before it passes the log.
func (n *Namespace) openRediskv(ctx context.Context) (*versioned.Store, error) {
	o, names := n.Options, keyname.OnBackend(n.Options.Namespace)
	for _, key := range []string{names.Log(), names.Marker(""), keyname.ChannelHead(names.Channel())} {
		reply, err := n.Runner.Do(ctx, runner.Call{Command: "EXISTS", Keys: []string{key}, Repeatable: true})
		if err != nil {
			return nil, fmt.Errorf("look for a store on rediskv: %w", err)
		}
		if found, _ := reply.AsBool(); !found {
			continue
		}
		backend, err := rediskv.New(n.Runner.Client(), rediskv.Options{Timeout: o.Timeout, WaitReplicas: o.WaitReplicas})
		if err != nil {
			return nil, err
		}
		return versioned.NewStoreOn(backend, versioned.Options{
			Namespace: o.Namespace, Timeout: o.Timeout, ReadOnly: o.ReadOnly, Logger: o.Logger, MeterProvider: o.MeterProvider,
		})
	}
	return nil, nil
}

// MissingError reports a namespace or a store that does not exist.
type MissingError struct {
	text string

	// Mistyped says that the namespace has no key, on a server that has other
	// namespaces or may have.
	Mistyped bool
}

func (e *MissingError) Error() string { return e.text }

// Require returns a *MissingError unless the namespace has a store or any other key,
// such as a version counter. Without a store it scans the keyspace, for one timeout
// at most.
func (n *Namespace) Require(ctx context.Context) error {
	const mostNamed = 20
	if s, err := n.Stores(ctx, Both); s.Has(Both) || err != nil {
		return err
	}
	bounded, cancel := context.WithTimeout(ctx, n.Runner.Timeout())
	defer cancel()
	names, err := Namespaces(bounded, n.Runner, func(name string) {
		if name == n.Options.Namespace {
			cancel()
		}
	})
	if slices.Contains(names, n.Options.Namespace) || ctx.Err() != nil {
		return ctx.Err()
	}
	text := "there is no " + n.String()
	if len(names) > 0 {
		text += "; the server has: " + strings.Join(names[:min(len(names), mostNamed)], ", ")
	}
	switch {
	case len(names) > mostNamed, errors.Is(err, context.DeadlineExceeded):
		text += "; 'tagctl namespaces' lists them all"
	case err != nil:
		text += "; cannot " + err.Error()
	case len(names) == 0:
		return &MissingError{text: text + ", which has no namespaces yet"}
	}
	return &MissingError{text, true}
}

// Namespaces returns, sorted, the namespaces that have any key on the server, and
// calls found for each as it meets it. It scans the keyspace of every node. With an
// error it still returns what the other nodes have.
func Namespaces(ctx context.Context, run *runner.Runner, found func(name string)) ([]string, error) {
	names := map[string]bool{}
	err := walk.EveryNode(ctx, run, keyname.Root, func(key string) {
		if name, _ := keyname.NamespaceOf(key); !names[name] {
			if valid, err := limits.Namespace(name); err == nil && valid == name {
				names[name] = true
				found(name)
			}
		}
	})
	if err != nil {
		err = fmt.Errorf("list the namespaces %w", err)
	}
	return slices.Sorted(maps.Keys(names)), err
}

// Probe asks each shard for the keys that its scripts declare, so it is refused
// exactly where a purge would be. Unlike PING, it needs no further right. It returns
// the shards, and for each its error.
func (n *Namespace) Probe(ctx context.Context) (shards []int, errs []error) {
	shards = []int{0}
	if n.Runner.Cluster() {
		shards = keyname.Layout(keyname.ClusterShards)
	}
	if e := cmp.Or(n.tagSets.Load(), n.lazy.Load()); e != nil {
		shards = e.Shards()
	}
	calls := make([]runner.Call, len(shards))
	for i, shard := range shards {
		calls[i] = runner.Call{Command: "EXISTS", Keys: keyname.TagSets(n.Options.Namespace).Shard(shard).ScriptKeys(), Repeatable: true}
	}
	for _, reply := range n.Runner.DoAll(ctx, calls) {
		errs = append(errs, reply.Err)
	}
	return shards, errs
}
