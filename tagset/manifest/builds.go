package manifest

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

var dropScript = runner.Load("manifest/drop.lua")

// Build describes the manifest of one build.
type Build struct {
	ID    string
	Pairs int

	// Created is the time of its first write, or of the first after a loss. It
	// is zero if there has been none since the loss.
	Created time.Time

	// Lost says that Redis has lost, or may have lost, the build's data at
	// some time.
	Lost bool
}

// Builds lists all builds in the namespace, oldest first. If Redis evicts the
// list, each build other than this one is missing until its next write.
func (m *Manifest) Builds(ctx context.Context) ([]Build, error) {
	ids, err := m.buildIDs(ctx)
	if err != nil {
		return nil, fmt.Errorf("manifest: list builds: %w", err)
	}
	state := epoch.State{Epoch: epoch.First}
	if len(ids) > 0 || m.guard.started() {
		if _, state, err = m.guard.read(ctx, m.call(lookupScript)); err != nil {
			return nil, fmt.Errorf("manifest: list builds: %w", err)
		}
	}
	var builds []Build
	for step := range slices.Chunk(limits.Distinct(append(ids, m.build)), stepSize) {
		calls := make([]runner.Call, len(step))
		for i, id := range step {
			calls[i] = runner.Call{
				Command: "HMGET", Keys: []string{m.names.State(id)}, Args: []string{"pairs", "created", "lost", "since"}, Repeatable: true,
			}
		}
		for i, reply := range m.runner.DoAll(ctx, calls) {
			if reply.Err != nil {
				return nil, fmt.Errorf("manifest: read build %s: %w", limits.Quote(step[i]), reply.Err)
			}
			fields, _ := reply.Message.ToArray()
			pairs, _ := fields[0].AsInt64()
			created, _ := fields[1].AsInt64()
			lost, _ := fields[2].AsInt64()
			since, _ := fields[3].ToString()
			lost = max(lost, rolledBackAt(state, since))
			if created == 0 && !slices.Contains(ids, step[i]) {
				continue
			}
			// A listed build without state is a lost one.
			builds = append(builds, Build{ID: step[i], Pairs: int(pairs), Created: toTime(created), Lost: lost != 0 || created == 0})
		}
	}
	slices.SortStableFunc(builds, func(a, b Build) int { return a.Created.Compare(b.Created) })
	return builds, nil
}

func (m *Manifest) buildIDs(ctx context.Context) ([]string, error) {
	if m.closed() {
		return nil, store.ErrClosed
	}
	var ids []string
	for cursor := "0"; ; {
		reply, err := m.runner.Do(ctx, runner.Call{
			Command: "HSCAN", Keys: []string{m.names.Builds()}, Args: []string{cursor, "COUNT", "250"}, Repeatable: true,
		})
		if err != nil {
			return nil, err
		}
		page, err := reply.AsScanEntry()
		if err != nil {
			return nil, err
		}
		for i := 0; i < len(page.Elements); i += 2 {
			ids = append(ids, page.Elements[i])
		}
		if page.Cursor == 0 {
			return ids, nil
		}
		cursor = fmt.Sprint(page.Cursor)
	}
}

// Drop removes the manifest of any build in the namespace, and reports whether
// there was one. It is one short step: Redis frees the memory in the background.
func (m *Manifest) Drop(ctx context.Context, build string) (found bool, err error) {
	ctx, span := m.telemetry.Start(ctx, "tagevict.manifest.drop")
	defer func() { span.End(err) }()
	if found, err = m.drop(ctx, build); err != nil {
		return false, fmt.Errorf("manifest: drop build %s: %w", limits.Quote(build), err)
	}
	return found, nil
}

func (m *Manifest) drop(ctx context.Context, build string) (bool, error) {
	if m.closed() {
		return false, store.ErrClosed
	}
	if err := limits.Length("build", build, maxBuild); err != nil {
		return false, err
	}
	notice := store.Notice{All: true}
	reply, err := m.runner.Do(ctx, runner.Call{
		Script: dropScript, Keys: m.names.ScriptKeys(build),
		Args: []string{build, "0", m.names.Channel(), m.bus.Encode(notice), ""},
	})
	m.bus.Changed(notice, err)
	if err != nil {
		return false, err
	}
	if build == m.build {
		m.seen.Store(false)
	}
	receipt, _ := reply.ToString() // empty for nil
	return !reply.IsNil(), m.bus.Await(ctx, receipt)
}
