package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/tagset/manifest"
	"github.com/tagevict/tagevict/versioned"
)

var serveKinds = []string{"tagsets", "lazy", "versions", "manifest", "stream"}

// The stages of a sidecar's purge, in order.
const (
	storeStage = iota
	manifestStage
	cdnStage
	streamStage
	stageCount
)

// serveTarget is one --target.
type serveTarget struct{ name, kind, build string }

func (t serveTarget) stage() int {
	switch t.kind {
	case "manifest":
		return manifestStage
	case "stream":
		return streamStage
	}
	return storeStage
}

// serveTargets returns the distinct targets in the order of their stages.
func serveTargets(names []string) ([]serveTarget, error) {
	var targets []serveTarget
	for _, name := range limits.Distinct(names) {
		kind, build, hasBuild := strings.Cut(name, ":")
		if !slices.Contains(serveKinds, kind) || hasBuild && (kind != "manifest" || build == "") {
			return nil, usagef("--target must be tagsets, lazy, versions, manifest, manifest:BUILD or stream, got %s", limits.Quote(name))
		}
		targets = append(targets, serveTarget{name, kind, build})
	}
	slices.SortStableFunc(targets, func(a, b serveTarget) int { return cmp.Compare(a.stage(), b.stage()) })
	return targets, nil
}

// openStages returns the stages, of which any may be empty.
func (s *sidecar) openStages(ctx context.Context) ([]purge.Stage, error) {
	stages := make([]purge.Stage, stageCount)
	stages[cdnStage] = s.flags.cdnRoutes
	for _, t := range s.flags.targets {
		target, err := s.openTarget(ctx, t)
		if err != nil {
			return nil, fmt.Errorf("open target %s: %w", t.name, err)
		}
		route := purge.Route{Name: t.name, Target: target}
		if t.stage() < cdnStage && len(stages[cdnStage]) > 0 {
			route.Settle = memoryTierLag
		}
		stages[t.stage()] = append(stages[t.stage()], route)
	}
	return stages, nil
}

func (s *sidecar) openTarget(ctx context.Context, t serveTarget) (purge.Target, error) {
	a := s.app
	switch t.kind {
	case "stream":
		return s.stream, nil
	case "versions":
		counters, err := versioned.NewCounters(a.client, versioned.CounterOptions{
			Namespace: a.namespace, Actor: a.actor(), Timeout: a.timeout, MeterProvider: s.meters,
		})
		if err == nil {
			a.onExit(func() { _ = counters.Close() })
		}
		return counters, err
	case "manifest":
		m, err := manifest.New(ctx, a.client, manifest.Options{
			Namespace: a.namespace, Build: t.build, Timeout: a.timeout, Logger: s.logger, MeterProvider: s.meters,
		})
		if err == nil {
			a.onExit(func() { _ = m.Close() })
			// This only warns, since a sidecar may start before the build's import.
			if err := (&manifestApp{a, cmp.Or(t.build, defaultBuild)}).requireBuild(ctx, m); err != nil {
				a.warnf("%v", err)
			}
		}
		return m, err
	}
	config := engine.Config{
		Kind: engine.TagSets, Attach: true, Namespace: a.namespace, Actor: a.actor(), Timeout: a.timeout, Logger: s.logger, MeterProvider: s.meters,
	}
	if t.kind == "lazy" {
		config.Kind = engine.Lazy
		if slices.Contains(s.flags.targetNames, "tagsets") {
			config.HistoryBytes = noHistory // one record of each purge is enough
		}
	}
	store, err := engine.Open(ctx, a.client, config)
	if err != nil {
		return nil, err
	}
	a.onExit(func() { _ = store.Close() })
	if config.Kind == engine.Lazy {
		return operator.Lazy{Engine: store}, nil
	}
	return store, nil
}
