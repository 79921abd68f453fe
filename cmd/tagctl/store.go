package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// openStore opens a store of the namespace, with the common flags added to
// config. It is closed when the command has ended.
func (a *app) openStore(ctx context.Context, config engine.Config) (*engine.Engine, error) {
	client, err := a.connect(ctx)
	if err != nil {
		return nil, err
	}
	config.Attach, config.Namespace, config.Timeout, config.Logger = true, a.namespace, a.timeout, a.logger()
	config.Actor = a.actor()
	store, err := engine.Open(ctx, client, config)
	if err == nil {
		a.onExit(func() { _ = store.Close() })
	}
	return store, err
}

// openStores opens the lazy store and, unless config.Kind is engine.Lazy, the
// tag sets.
func (a *app) openStores(ctx context.Context, config engine.Config) (stores operator.Stores, err error) {
	if config.Kind != engine.Lazy {
		if stores.TagSets, err = a.openStore(ctx, config); err != nil {
			return stores, err
		}
	}
	config.Kind = engine.Lazy
	stores.Lazy, err = a.openStore(ctx, config)
	return stores, err
}

// runner connects, for work that needs no store.
func (a *app) runner(ctx context.Context) (*runner.Runner, error) {
	client, err := a.connect(ctx)
	if err != nil {
		return nil, err
	}
	return runner.New(client, a.timeout), nil
}

func storeKind(lazy bool) engine.Kind {
	if lazy {
		return engine.Lazy
	}
	return engine.TagSets
}

func waitReplicasFlag(cmd *cobra.Command, replicas *int) {
	cmd.Flags().IntVar(replicas, "wait-replicas", 0, "succeed only once `N` replicas hold the change")
}

// unknownNamespace returns an error with statusNotFound if the namespace has no
// key and so may be a mistyped one. On a server without namespaces it cannot be.
func (a *app) unknownNamespace(ctx context.Context) error {
	_, err := a.findNamespace(ctx)
	return err
}

// findNamespace is unknownNamespace, and also says whether the namespace has
// keys but no store, as one that holds only counters.
func (a *app) findNamespace(ctx context.Context) (storeless bool, err error) {
	stores, err := a.openStores(ctx, engine.Config{ReadOnly: true})
	if err != nil {
		return false, err
	}
	if tagSets, lazy, err := stores.InUse(ctx); tagSets || lazy || err != nil {
		return false, err
	}
	found, err := operator.Find(ctx, stores.Lazy.Runner(), a.namespace)
	if errors.As(err, new(*operator.UnknownError)) {
		return false, withStatus(statusNotFound, fmt.Errorf("there is no %s; %w", a.where(), err))
	}
	if !found && err == nil {
		a.warnf("%s has no namespaces yet", a.server)
	}
	return found, err
}

// explainEmpty tells why a listing of store found nothing, if the reason is the
// namespace. Finding nothing is no failure, so it only warns.
func (a *app) explainEmpty(ctx context.Context, store *engine.Engine) {
	if store.Status().Recorded {
		return
	}
	if err := a.unknownNamespace(ctx); err != nil {
		a.warnf("%v", err)
	} else if a.lazyInUse(ctx) {
		a.warnf("%s has a lazy store, which cannot be listed", a.where())
	}
}

// lazyInUse is for hints, so it does not report faults.
func (a *app) lazyInUse(ctx context.Context) bool {
	lazy, err := a.openStore(ctx, engine.Config{Kind: engine.Lazy, ReadOnly: true})
	if err != nil {
		return false
	}
	used, _ := operator.Lazy{Engine: lazy}.Exists(ctx)
	return used
}

// missing returns the error for a key that store does not have.
func (a *app) missing(ctx context.Context, store *engine.Engine, key string) error {
	if !store.Status().Recorded {
		if err := a.unknownNamespace(ctx); err != nil {
			return err
		}
	}
	hint := ""
	if store.Space() == keyname.TagSets(a.namespace) && a.lazyInUse(ctx) {
		hint = "; 'tagctl get --lazy' looks in its lazy store"
	}
	return notFoundf("no key %s in %s%s", limits.Quote(key), a.where(), hint)
}

// place is the part of a JSON result that says what a command acted on.
type place struct {
	Server    string `json:"server"`
	Namespace string `json:"namespace,omitempty"`
}

func (a *app) place() place { return place{a.server, a.namespace} }
