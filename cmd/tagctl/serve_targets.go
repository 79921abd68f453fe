package main

import (
	"context"
	"fmt"
	"time"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/purge"
)

// findNamespace sets found if the targets exist: one of the stores, or if no store is
// a target, any key of the namespace.
func (s *sidecar) findNamespace(ctx context.Context) (err error) {
	if s.stores != 0 {
		stores, _ := s.ns.Stores(ctx, s.stores) // Require has the error
		err = stores.Require(ctx)
	} else if s.purgesNamespace() {
		err = s.ns.Require(ctx)
	}
	s.found.Store(err == nil)
	return err
}

// awaitNamespace repeats findNamespace. It reports false if ctx ends first.
func (s *sidecar) awaitNamespace(ctx context.Context) bool {
	looks := backoff.Policy{First: 50 * time.Millisecond, Max: 5 * time.Second}
	for try := 0; looks.Wait(ctx, try); try++ {
		// Saying what is missing takes a scan of the keyspace, and finding a store does not.
		if stores, _ := s.ns.Stores(ctx, s.stores); (s.stores == 0 || stores.Has(s.stores)) && s.findNamespace(ctx) == nil {
			return true
		}
	}
	return false
}

// openStages returns the stages in order. Any may be empty, and the last is the stream.
func (s *sidecar) openStages(ctx context.Context) (_ []purge.Stage, err error) {
	var stores, manifests, stream purge.Stage
	if s.stores != 0 {
		name := map[operator.Kinds]string{operator.TagSets: "tagsets", operator.Lazy: "lazy", operator.Both: "tagsets+lazy"}[s.stores]
		stores = append(stores, purge.Route{Name: name, Target: s.ns.Target(s.stores)})
	}
	if s.versions {
		counters, err := s.openCounters()
		if err != nil {
			return nil, err
		}
		stores = append(stores, purge.Route{Name: "versions", Target: s.onceFound(counters)})
	}
	for _, build := range s.builds {
		m := &manifestApp{app: s.app, build: build}
		if err := m.openBuild(ctx); err != nil {
			return nil, err
		}
		s.warn(m.requireBuild(ctx)) // a sidecar may start before the build's import
		manifests = append(manifests, purge.Route{Name: "manifest:" + build, Target: s.onceFound(m.manifest)})
	}
	s.events, err = purge.NewStream(s.ns.Runner.Client(), purge.StreamOptions{
		Name: *s.streamName, Timeout: s.timeout, Logger: s.logger(), MeterProvider: s.meters,
	})
	if s.passesOn {
		stream = append(stream, purge.Route{Name: "stream", Target: s.events})
	}
	return []purge.Stage{stores, manifests, s.cdns, stream}, err
}

// onceFound makes a target fail until the namespace is found. Its purge would succeed
// in a mistyped namespace, and leave a key that makes it look right.
func (s *sidecar) onceFound(target purge.Clearer) operator.Target {
	return func(ctx context.Context, change store.Change) (int, error) {
		switch {
		case !s.found.Load():
			return 0, fmt.Errorf("%s has not been found", s.where())
		case change.All:
			return target.Clear(ctx)
		}
		return target.Purge(ctx, change.Tags...)
	}
}
