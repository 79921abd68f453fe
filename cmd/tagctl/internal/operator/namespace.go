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
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/walk"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv/rediskv"
)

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
	Options store.Options
	server  string

	// The stores that have been found. The others are looked for again each time,
	// since a service may start later than a sidecar.
	tagSets, lazy atomic.Pointer[engine.Engine]
	onRediskv     atomic.Pointer[versioned.Store]
	missed        atomic.Bool // some store has been looked for in vain
}

// New sends nothing. server names the server in messages.
func New(client rueidis.Client, server string, options store.Options) *Namespace {
	return &Namespace{Runner: runner.New(client, options.Timeout), Options: options, server: server}
}

func (n *Namespace) String() string { return "namespace " + n.Options.Namespace + " on " + n.server }

// Close closes the stores. The client stays open.
func (n *Namespace) Close() {
	for _, e := range []*engine.Engine{n.tagSets.Load(), n.lazy.Load()} {
		if e != nil {
			_ = e.Client().Close()
		}
	}
	if s := n.onRediskv.Load(); s != nil {
		_ = s.Close()
	}
}

// Create returns the store of one kind, for writing. It starts one that is missing.
func (n *Namespace) Create(ctx context.Context, kind Kinds) (*store.Client, error) {
	e, err := n.engine(ctx, kind, engine.Config{})
	if err != nil {
		return nil, err
	}
	return e.Client(), nil
}

// Stores returns those of the kinds that exist. Beside an error it has the ones that
// could be opened, which are still worth purging.
func (n *Namespace) Stores(ctx context.Context, kinds Kinds) (Stores, error) {
	s := Stores{namespace: n, kinds: kinds}
	var tagSetsErr, lazyErr, rediskvErr error
	if kinds&TagSets != 0 {
		s.tagSets, tagSetsErr = n.engine(ctx, TagSets, engine.Config{MustExist: true})
	}
	if kinds&Lazy != 0 {
		s.lazy, lazyErr = n.engine(ctx, Lazy, engine.Config{MustExist: true})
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
	if kept := slot.Load(); kept != nil {
		return kept, nil
	}
	opened, err := open()
	if opened != nil && !slot.CompareAndSwap(nil, opened) {
		_ = opened.Close()
	}
	return slot.Load(), err
}

// engine returns nil for a store that must exist and does not.
func (n *Namespace) engine(ctx context.Context, kind Kinds, config engine.Config) (*engine.Engine, error) {
	slot, space := &n.tagSets, keyname.TagSets(n.Options.Namespace)
	if config.Options, config.Kind = n.Options, engine.TagSets; kind == Lazy {
		slot, space, config.Kind = &n.lazy, keyname.Lazy(n.Options.Namespace), engine.Lazy
		if n.tagSets.Load() != nil {
			config.HistoryBytes = -1 // the tag sets' record of each change is enough
		}
	}
	return keep(slot, func() (*engine.Engine, error) {
		// Opening takes several round trips, and a sidecar looks before each purge.
		if config.MustExist && n.missed.Load() {
			if found, err := n.anyExists(ctx, n.traces(space)); !found && err == nil {
				return nil, nil
			}
		}
		e, err := engine.Open(ctx, n.Runner.Client(), config)
		if errors.Is(err, engine.ErrNoStore) {
			n.missed.Store(true)
			return nil, nil
		}
		return e, err
	})
}

// traces returns the keys of which a store has at least one, grouped by their slots.
func (n *Namespace) traces(space keyname.Space) [][]string {
	groups := [][]string{{space.Record(), epoch.Key(string(space.Shard(0)))}}
	for i := 1; i < store.MaxShards && n.Runner.Cluster(); i++ {
		groups = append(groups, []string{epoch.Key(string(space.Shard(i)))})
	}
	return groups
}

func (n *Namespace) anyExists(ctx context.Context, groups [][]string) (found bool, err error) {
	calls := make([]runner.Call, len(groups))
	for i, keys := range groups {
		calls[i] = runner.Call{Command: "EXISTS", Keys: keys, Repeatable: true}
	}
	for _, reply := range n.Runner.DoAll(ctx, calls) {
		exists, _ := reply.Message.AsBool()
		found, err = found || exists, cmp.Or(err, reply.Err)
	}
	return found, err
}

// openRediskv returns nil unless a store on rediskv has something to invalidate. A
// load in flight needs the purge log, an entry needs the empty tag's marker, and
// a memory tier needs its lease.
func (n *Namespace) openRediskv(ctx context.Context) (*versioned.Store, error) {
	o, names := n.Options, keyname.OnBackend(n.Options.Namespace)
	found, err := n.anyExists(ctx, [][]string{{names.Log()}, {names.Marker("")}, {names.Tiers()}})
	if !found && err != nil {
		return nil, fmt.Errorf("look for a store on rediskv: %w", err)
	} else if !found {
		return nil, nil
	}
	backend, err := rediskv.New(n.Runner.Client(), rediskv.Options{Timeout: o.Timeout, WaitReplicas: o.WaitReplicas, Logger: o.Logger, MeterProvider: o.MeterProvider})
	if err != nil {
		return nil, err
	}
	return versioned.NewStoreOn(backend, versioned.Options{
		Namespace: o.Namespace, Timeout: o.Timeout, ReadOnly: o.ReadOnly, Logger: o.Logger, MeterProvider: o.MeterProvider,
	})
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
	missing := &MissingError{text: "there is no " + n.String(), Mistyped: len(names) > 0 || err != nil}
	if !missing.Mistyped {
		missing.text += ", which has no namespaces yet"
	} else if len(names) > 0 {
		missing.text += "; the server has: " + strings.Join(names[:min(len(names), mostNamed)], ", ")
	}
	if len(names) > mostNamed || errors.Is(err, context.DeadlineExceeded) {
		missing.text += "; 'tagctl namespaces' lists them all"
	} else if err != nil {
		missing.text += "; cannot " + err.Error()
	}
	return missing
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
