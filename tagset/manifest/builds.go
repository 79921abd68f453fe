package manifest

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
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
	var builds []Build
	for _, id := range limits.Distinct(append(ids, m.build)) {
		s, _, err := m.run(ctx, m.runner.Replicate(0), id, lookupScript)
		if err != nil {
			return nil, fmt.Errorf("manifest: read build %s: %w", limits.Quote(id), err)
		}
		// A listed build without state is a lost one.
		if s.epoch != "" || slices.Contains(ids, id) {
			builds = append(builds, Build{ID: id, Pairs: s.pairs, Created: toTime(s.created), Lost: s.lost != 0 || s.epoch == ""})
		}
	}
	slices.SortStableFunc(builds, func(a, b Build) int { return a.Created.Compare(b.Created) })
	return builds, nil
}

func (m *Manifest) buildIDs(ctx context.Context) ([]string, error) {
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
	if err = limits.Length("build", build, maxBuild); err == nil {
		err = m.apply(ctx, "tagevict.manifest.drop", func(ctx context.Context, c *change) error {
			c.target = build
			_, values, err := c.step(ctx, dropScript, store.Notice{All: true})
			if err == nil {
				found, _ = values[0].AsBool()
			}
			return err
		})
	}
	if err != nil {
		return false, fmt.Errorf("manifest: drop build %s: %w", limits.Quote(build), err)
	}
	if build == m.build {
		m.seen.Store(false)
	}
	return found, nil
}
