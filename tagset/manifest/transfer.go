package manifest

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/text/manifestfile"
)

var completeScript = runner.Load("manifest/complete.lua")

// Import merges a manifest in the JSON of Next.js edge adapters, and returns the
// number of distinct pairs in it:
//
//	{"items": [{"tag": "t", "path": "/p"}],
//	 "revalidations": [{"tag": "t", "path": "/p", "revalidatedAt": 1700000000000}]}
//
// The build's ID and a slash are stripped from the start of tags and paths. The
// input is taken to hold all of the build's pairs.
//
// All input is read and checked first. If it is malformed, nothing changes, and
// the error gives the line and column and matches [tagevict.ErrInvalid]. After
// any other error, repeat the call.
func (m *Manifest) Import(ctx context.Context, r io.Reader) (pairs int, err error) {
	ctx, span := m.telemetry.Start(ctx, "tagevict.manifest.import")
	defer func() { span.End(err) }()
	pages, err := manifestfile.Read(r, m.build)
	if err != nil {
		return 0, fmt.Errorf("manifest: import: %w", err)
	}
	if other := manifestfile.CommonPrefix(pages); other != "" {
		m.logger.WarnContext(ctx, "tagevict: every imported tag and path has the same prefix; if it is a build ID, import into that build", "prefix", other)
	}
	updates := make([]update, len(pages))
	for i, page := range pages {
		if updates[i] = (update{*page, whole}); page.Partial {
			updates[i].claim = partial
		}
		pairs += len(page.Tags)
	}
	first, err := m.write(ctx, updates)
	if err == nil {
		var last status
		if last, _, err = m.change(ctx, completeScript, tagevict.Notice{All: true}, first.epoch); err == nil && last.epoch != first.epoch {
			err = ErrLost
		}
	}
	if err != nil {
		return 0, fmt.Errorf("manifest: import into build %s: %w", limits.Quote(m.build), err)
	}
	return pairs, nil
}

// Export writes the build in the form that [Manifest.Import] reads, ordered by
// path and tag. That form has only pairs, so a tag's time is given to each of its
// pairs, and tags without paths and paths without tags are left out.
//
// The build is read into memory first, in bounded steps, and nothing is written
// if that fails. If pairs may have been lost, Export writes the others and
// returns [ErrLost].
func (m *Manifest) Export(ctx context.Context, w io.Writer) (err error) {
	ctx, span := m.telemetry.Start(ctx, "tagevict.manifest.export")
	defer func() { span.End(err) }()
	records, tagTimes := map[string]record{}, map[string]int64{}
	s, err := m.scan(ctx,
		func(r record) { records[r.path] = r },
		func(tag string, at int64) { tagTimes[tag] = at })
	if err == nil {
		err = manifestfile.Write(w, m.build, flatten(s, records, tagTimes))
	}
	if err == nil && s.gaps {
		err = ErrLost
	}
	if err != nil {
		return fmt.Errorf("manifest: export build %s: %w", limits.Quote(m.build), err)
	}
	return nil
}

// flatten gives each pair the latest time that applies to it. That includes the
// time of a loss, so that a copy of the build is as cautious as the original.
func flatten(s status, records map[string]record, tagTimes map[string]int64) []*manifestfile.Page {
	pages := make([]*manifestfile.Page, 0, len(records))
	for _, path := range slices.Sorted(maps.Keys(records)) {
		r := records[path]
		times := make(map[string]int64, len(r.tags))
		for i, tag := range r.tags {
			at, read := tagTimes[tag]
			if !read { // its first pair arrived during the scan
				at = s.latest
			}
			times[tag] = max(r.times[i], at, s.doubt(r))
		}
		page := &manifestfile.Page{Path: path, Tags: limits.Distinct(r.tags), Partial: r.partial}
		for _, tag := range page.Tags {
			page.Times = append(page.Times, times[tag])
		}
		pages = append(pages, page)
	}
	return pages
}
