package manifest

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/text/manifestfile"
)

var lookupScript = runner.Load("manifest/lookup.lua")

// Page is a stored copy of a page.
type Page struct {
	Path string

	// Modified is when the copy began to be built, before it read any data. If this
	// process's clock is ahead of the server's, a check allows for that.
	Modified time.Time
}

// Reason explains a [Decision].
type Reason string

// The reasons. All but Fresh mean a rebuild.
const (
	Fresh       Reason = "fresh"       // nothing that the page depends on was revalidated since
	Revalidated Reason = "revalidated" // one of its tags was
	Unknown     Reason = "unknown"     // the manifest does not have the path, or could not be read
	Lost        Reason = "lost"        // Redis has lost data that may have outdated the page, or Clear was called
)

// Decision says whether a page must be rebuilt.
type Decision struct {
	Rebuild bool
	Reason  Reason

	// Tag is the page's most recently revalidated tag, and RevalidatedAt is
	// that time, whether or not it outdates the page. They are zero if none
	// was ever revalidated.
	Tag           string
	RevalidatedAt time.Time
}

// facts is everything about one path that a decision depends on.
type facts struct {
	known bool
	tags  []string

	tag string // the most recently revalidated one
	at  int64

	unsafeBefore int64 // lost data may have outdated a page from before this time
	partial      bool  // tags may be missing

	ahead time.Duration // this process's clock is, at least, of the server's
}

func (f *facts) decide(modified time.Time) Decision {
	modified = modified.Add(-f.ahead)
	d := Decision{Rebuild: true, Tag: f.tag, RevalidatedAt: toTime(f.at)}
	switch {
	case !f.known:
		d.Reason = Unknown
	case f.at != 0 && modified.Before(toTime(f.at)):
		d.Reason = Revalidated
	case f.unsafeBefore != 0 && modified.Before(toTime(f.unsafeBefore)):
		d.Reason = Lost
	default:
		d.Rebuild, d.Reason = false, Fresh
	}
	return d
}

// Check says whether the copy of path that was modified at that time must be
// rebuilt: that is so if one of its tags was revalidated later. Beside an error,
// the decision is to rebuild.
func (m *Manifest) Check(ctx context.Context, path string, modified time.Time) (Decision, error) {
	decisions, err := m.CheckMany(ctx, Page{path, modified})
	return decisions[0], err
}

// CheckMany is [Manifest.Check] for many pages, with one round trip for each
// hundred or so. It returns a decision for each page, in order, also beside an
// error.
func (m *Manifest) CheckMany(ctx context.Context, pages ...Page) (_ []Decision, err error) {
	ctx, span := m.telemetry.Start(ctx, "tagevict.manifest.check")
	defer func() { span.End(err) }()
	decisions := make([]Decision, len(pages))
	paths := make([]string, len(pages))
	for i, page := range pages {
		decisions[i], paths[i] = Decision{Rebuild: true, Reason: Unknown}, page.Path
	}
	found, err := m.lookup(ctx, paths)
	if err != nil {
		return decisions, fmt.Errorf("manifest: check: %w", err)
	}
	debug := m.logger.Enabled(ctx, slog.LevelDebug)
	for i, page := range pages {
		d := found[i].decide(page.Modified)
		if decisions[i] = d; d.Rebuild {
			m.rebuilt.Add(ctx, 1)
		} else {
			m.kept.Add(ctx, 1)
		}
		if debug {
			m.logger.DebugContext(ctx, "tagevict: checked a page", "path", page.Path, "modified", page.Modified,
				"rebuild", d.Rebuild, "reason", string(d.Reason), "tag", d.Tag, "revalidated", d.RevalidatedAt,
				"tags", len(found[i].tags), "doubtful_before", toTime(found[i].unsafeBefore))
		}
	}
	return decisions, nil
}

// lookup returns the facts for each path, from memory where it can.
func (m *Manifest) lookup(ctx context.Context, paths []string) ([]*facts, error) {
	found := make([]*facts, len(paths))
	var missing []int
	var keys []string
	for i, path := range paths {
		folded, err := manifestfile.Fold(path)
		if err != nil {
			return nil, fmt.Errorf("path %s: %w", limits.Quote(path), err)
		}
		if found[i] = m.memory.get(keyOf(folded)); found[i] == nil {
			missing, keys = append(missing, i), append(keys, keyOf(folded))
		}
	}
	m.memoryHits.Add(ctx, len(paths)-len(missing))
	for len(keys) > 0 {
		mark, sent := m.memory.mark(), m.now()
		s, reply, err := m.read(ctx, lookupScript, keys[:min(len(keys), stepSize)]...)
		if err != nil {
			return nil, err
		}
		answers, _ := reply[0].ToArray()
		serverTime, _ := reply[1].AsInt64()
		for i, answer := range answers {
			values, _ := answer.AsStrSlice()
			f, err := parseFacts(s, values)
			if err != nil {
				return nil, err
			}
			if found[missing[i]] = f; serverTime != 0 {
				f.ahead = max(sent.Sub(toTime(serverTime)), 0)
			}
			m.memory.put(mark, keys[i], f)
		}
		missing, keys = missing[len(answers):], keys[len(answers):]
	}
	return found, nil
}

// parseFacts reads lookup.lua's answer for one path.
func parseFacts(s status, values []string) (*facts, error) {
	if len(values) == 0 {
		return &facts{partial: s.gaps}, nil
	}
	r, err := parsePathEntry("", values[0])
	if err != nil || len(values) != 1+len(r.tags) {
		return nil, errUnreadable
	}
	f := &facts{known: true, tags: r.tags, partial: r.partial, unsafeBefore: s.unsafeBefore(r)}
	for i, tag := range r.tags {
		at, _, err := cutNumber(values[1+i])
		if err != nil {
			return nil, err
		}
		if at = max(at, r.times[i]); at > f.at {
			f.tag, f.at = tag, at
		}
	}
	return f, nil
}

// unsafeBefore returns the time before which lost data may have outdated the path.
func (s status) unsafeBefore(r pathEntry) int64 {
	if r.partial {
		return max(s.lost, s.cleared, s.latest)
	}
	return max(s.lost, s.cleared)
}
