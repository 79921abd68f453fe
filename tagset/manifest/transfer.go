package manifest

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/manifestfile"
)

var completeScript = runner.Load("manifest/complete.lua")

// Import merges a manifest file, and returns the number of distinct pairs in it.
// It reads the files of Azion's adapter, which [Manifest.Export] also writes,
// OpenNext's dynamodb-cache.json and Next.js's tags-manifest.json:
//
//	{"items": [{"tag": "t", "path": "/p"}],
//	 "revalidations": [{"tag": "t", "path": "/p", "revalidatedAt": 1700000000000}]}
//
//	[{"tag": {"S": "t"}, "path": {"S": "/p"}, "revalidatedAt": {"N": "1"}}]
//
//	{"version": 1, "items": {"t": {"keys": ["/p"], "revalidatedAt": 1700000000000}}}
//
// In the first and the last, a revalidation outdates all of its tag's paths. The
// first two are taken to hold all of the build's pairs, and the build's ID and a
// slash are stripped from the start of their tags and paths. OpenNext's time 1 means
// never; its "stale" counts as a revalidation, and so does an "expire" that has passed.
//
// All input is read and checked first, up to 512 MiB and two million pairs.
// Malformed JSON, a time that looks like seconds, a field given
// twice and a name that is not Unicode are refused too. Then nothing changes, and the
// error gives the line and column and matches [tagevict.ErrInvalid]. After any other
// error, repeat the call.
func (m *Manifest) Import(ctx context.Context, r io.Reader) (pairs int, err error) {
	file, err := manifestfile.Read(r, m.build)
	if err != nil {
		return 0, fmt.Errorf("manifest: import: %w", err)
	}
	if other := manifestfile.CommonPrefix(file.Pages); other != "" {
		m.logger.WarnContext(ctx, "tagevict: every imported tag and path has the same prefix; if it is a build ID, import into that build", "prefix", other)
	}
	if err := m.apply(ctx, "tagevict.manifest.import", func(ctx context.Context, c *change) error { return c.merge(ctx, file) }); err != nil {
		return 0, fmt.Errorf("manifest: import into build %s: %w", limits.Quote(m.build), err)
	}
	return file.Pairs, nil
}

// merge writes the pairs, and then the tags' times for the paths that the file
// lacks. Each pair carries its tag's time, so none is fresh in between.
func (c *change) merge(ctx context.Context, file *manifestfile.File) error {
	epoch, err := c.write(ctx, file.Pages, file.Complete)
	if err != nil {
		return err
	}
	timeOf := func(tag string) string { return strconv.FormatInt(file.Revalidated[tag], 10) }
	if _, err := c.revalidate(ctx, slices.Collect(maps.Keys(file.Revalidated)), timeOf); err != nil || !file.Complete {
		return err
	}
	last, _, err := c.step(ctx, completeScript, store.Notice{All: true}, epoch)
	if err == nil && last.epoch != epoch {
		return ErrLost
	}
	return err
}

// Export writes the build in the first form that [Manifest.Import] reads, ordered
// by path and tag. That form has only pairs, so a tag's time is given to each of
// its pairs, and tags without paths and paths without tags are left out. A reader
// applies the time of a single pair to its whole tag. A name that is not UTF-8 is
// written as "base64:...", and a path that may lack tags is marked "partial".
//
// The build is read into memory first, in bounded steps, and nothing is written
// if that fails. If pairs may have been lost, Export writes the others and
// returns [ErrLost].
func (m *Manifest) Export(ctx context.Context, w io.Writer) error { return m.export(ctx, w, false) }

// ExportPrefixed is [Manifest.Export] with the build's ID and a slash before each
// tag and path, which is how Azion's adapter looks them up.
func (m *Manifest) ExportPrefixed(ctx context.Context, w io.Writer) error {
	return m.export(ctx, w, true)
}

func (m *Manifest) export(ctx context.Context, w io.Writer, prefixed bool) (err error) {
	ctx, span := m.telemetry.Start(ctx, "tagevict.manifest.export")
	defer func() { span.End(err) }()
	entries, tagTimes := map[string]pathEntry{}, map[string]int64{}
	s, err := m.scan(ctx,
		func(r pathEntry) { entries[r.path] = r },
		func(tag string, at int64) { tagTimes[tag] = at })
	if err == nil {
		err = manifestfile.Write(w, m.build, prefixed, flatten(s, entries, tagTimes))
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
func flatten(s status, entries map[string]pathEntry, tagTimes map[string]int64) []*manifestfile.Page {
	pages := make([]*manifestfile.Page, 0, len(entries))
	for _, path := range slices.Sorted(maps.Keys(entries)) {
		r := entries[path]
		times := make(map[string]int64, len(r.tags))
		for i, tag := range r.tags {
			at, read := tagTimes[tag]
			if !read { // its first pair arrived during the scan
				at = s.latest
			}
			times[tag] = max(r.times[i], at, s.unsafeBefore(r))
		}
		page := &manifestfile.Page{Path: path, Tags: limits.Distinct(r.tags), Partial: r.partial}
		for _, tag := range page.Tags {
			page.Times = append(page.Times, times[tag])
		}
		pages = append(pages, page)
	}
	return pages
}
