package main

import (
	"context"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/manifestfile"
	"github.com/tagevict/tagevict/tagset/manifest"
)

// Next.js and OpenNext store some names in another spelling than a person would
// type. These functions point that out. They give hints, and so report no faults.

// suggestPath warns if the build lacks path but has another spelling of it.
func (a *manifestApp) suggestPath(ctx context.Context, m *manifest.Manifest, path string) {
	known := func(path string) bool {
		d, _ := m.Check(ctx, path, time.Time{})
		return d.Reason != manifest.Unknown
	}
	others := manifestfile.OtherPaths(path)
	if i := slices.IndexFunc(others, known); i >= 0 && !known(path) {
		a.warnf("the build has no path %s, but it has %s", limits.Quote(path), limits.Quote(others[i]))
	}
}

// suggestTags warns of each tag that has no paths while another spelling of it,
// which was not given as well, has some.
func (a *manifestApp) suggestTags(ctx context.Context, m *manifest.Manifest, tags ...string) {
	hasPaths := func(tag string) bool {
		for _, err := range m.Paths(ctx, tag) {
			return err == nil
		}
		return false
	}
	for _, tag := range tags {
		others := slices.DeleteFunc(manifestfile.OtherTags(tag), func(other string) bool { return slices.Contains(tags, other) })
		if len(others) == 0 || hasPaths(tag) {
			continue
		}
		if i := slices.IndexFunc(others, hasPaths); i >= 0 {
			a.warnf("no path has the tag %s, but some have %s", limits.Quote(tag), limits.Quote(others[i]))
		}
	}
}
