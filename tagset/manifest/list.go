package manifest

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var (
	pathsScript = runner.Load("manifest/paths.lua")
	scanScript  = runner.Load("manifest/scan.lua")
)

const pageSize = 500

// Tags returns a path's tags in order. If some may have been lost, it returns
// the others beside [ErrLost].
func (m *Manifest) Tags(ctx context.Context, path string) ([]string, error) {
	found, err := m.lookup(ctx, []string{path})
	if err != nil {
		return nil, fmt.Errorf("manifest: list tags: %w", err)
	}
	tags := limits.Distinct(found[0].tags)
	if found[0].partial {
		return tags, fmt.Errorf("manifest: list tags of path %s: %w", limits.Quote(path), ErrLost)
	}
	return tags, nil
}

// Paths yields a tag's paths in order, a page at a time. An error ends the
// sequence. If paths may have been lost, it yields the others and then
// [ErrLost], until the build is imported again.
func (m *Manifest) Paths(ctx context.Context, tag string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if err := m.paths(ctx, tag, func(path string) bool { return yield(path, nil) }); err != nil {
			yield("", fmt.Errorf("manifest: list paths of tag %s: %w", limits.Quote(tag), err))
		}
	}
}

func (m *Manifest) paths(ctx context.Context, tag string, yield func(string) bool) error {
	if err := limits.Tags(tag); err != nil {
		return err
	}
	prefix := memberPrefix(tag)
	end := "(" + strings.TrimSuffix(prefix, ":") + ";"
	var first status
	for last, more := "", true; more; {
		s, reply, err := m.read(ctx, pathsScript, "("+prefix+last, end, strconv.Itoa(pageSize))
		if err != nil {
			return err
		}
		first = cmp.Or(first, s)
		var page []string
		if len(reply) > 0 {
			page, _ = reply[0].AsStrSlice()
			for i := range page {
				page[i] = page[i][len(prefix):]
			}
			more = len(page) == pageSize
		} else if s, page, err = m.pathsWithoutIndex(ctx, tag, last); err != nil {
			return err
		} else {
			more = false
		}
		if s.epoch != first.epoch {
			return ErrLost
		}
		for _, last = range page {
			if !yield(last) {
				return nil
			}
		}
	}
	if first.gaps {
		return ErrLost
	}
	return nil
}

// pathsWithoutIndex finds the tag's paths that sort after the given one by
// reading the whole state.
func (m *Manifest) pathsWithoutIndex(ctx context.Context, tag, after string) (status, []string, error) {
	m.logger.DebugContext(ctx, "tagevict: scanning the manifest, since its index was evicted", "tag", tag)
	found := map[string]struct{}{}
	s, err := m.scan(ctx, func(r pathEntry) {
		if r.path > after && slices.Contains(r.tags, tag) {
			found[r.path] = struct{}{}
		}
	}, func(string, int64) {})
	return s, slices.Sorted(maps.Keys(found)), err
}

// scan visits each path and tag at least once, and returns the last status.
func (m *Manifest) scan(ctx context.Context, visitPath func(pathEntry), visitTag func(tag string, at int64)) (status, error) {
	var first status
	for cursor := "0"; ; {
		s, reply, err := m.read(ctx, scanScript, cursor)
		if err != nil {
			return s, err
		}
		if first = cmp.Or(first, s); s.epoch != first.epoch {
			return s, ErrLost
		}
		if s.server != first.server { // it has the fields in another order
			first, cursor = s, "0"
			continue
		}
		fields, _ := reply[1].AsStrMap()
		for field, value := range fields {
			if key, ok := strings.CutPrefix(field, pathField); ok {
				r, err := parsePathEntry(key, value)
				if err != nil {
					return s, err
				}
				visitPath(r)
			} else if tag, ok := strings.CutPrefix(field, tagField); ok {
				at, _, err := cutNumber(value)
				if err != nil {
					return s, err
				}
				visitTag(tag, at)
			}
		}
		if cursor, _ = reply[0].ToString(); cursor == "0" {
			return s, nil
		}
	}
}
