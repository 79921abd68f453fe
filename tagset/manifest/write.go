package manifest

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/manifestfile"
)

var (
	addScript        = runner.Load("manifest/add.lua")
	beginScript      = runner.Load("manifest/begin.lua")
	clearScript      = runner.Load("manifest/clear.lua")
	revalidateScript = runner.Load("manifest/revalidate.lua")
)

// stepSize is the number of pairs, tags or paths in one script. It keeps a step
// near a millisecond or two.
const stepSize = 128

// Pair says that the page at Path depends on Tag.
type Pair struct {
	Tag, Path string

	// RevalidatedAt, unless it is zero, revalidates this one pair.
	RevalidatedAt time.Time
}

// Begin says that the build is new. Call it once, when the build is made, and
// not each time a process starts. Once a server has gone back in time, or evicted
// keys under an allkeys policy, a build without keys is otherwise taken for one
// that was lost. It does nothing to a build that exists.
func (m *Manifest) Begin(ctx context.Context) error {
	err := m.apply(ctx, "tagevict.manifest.add", func(ctx context.Context, c *change) error {
		_, _, err := c.step(ctx, beginScript, store.Notice{All: true})
		return err
	})
	if err != nil {
		return fmt.Errorf("manifest: begin build %s: %w", limits.Quote(m.build), err)
	}
	return nil
}

// Add merges pairs into the manifest. Repeats are harmless, and a pair keeps the
// latest of its times. The pairs of one path are written atomically; after an
// error, repeat the call.
//
// Prefer [Manifest.Record] when all of a page's tags are at hand. Once Redis has
// lost the build, a path known only through Add may lack tags, and so is rebuilt
// after a revalidation of any tag.
func (m *Manifest) Add(ctx context.Context, pairs ...Pair) error {
	var pages manifestfile.Pages
	for _, pair := range pairs {
		at, err := toMillis(pair.RevalidatedAt)
		if err == nil {
			_, err = pages.Add(pair.Tag, pair.Path, at)
		}
		if err != nil {
			return fmt.Errorf("manifest: add tag %s to path %s: %w", limits.Quote(pair.Tag), limits.Quote(pair.Path), err)
		}
	}
	if len(pairs) == 0 {
		return nil
	}
	if err := m.add(ctx, "tagevict.manifest.add", pages.List, false); err != nil {
		return fmt.Errorf("manifest: add pairs: %w", err)
	}
	return nil
}

// Record says that the page at path was built from these tags and no others.
// They are merged with the tags that the path already has, because an older copy
// may depend on those. A page without tags needs recording too: an unknown path
// is always rebuilt.
func (m *Manifest) Record(ctx context.Context, path string, tags ...string) (err error) {
	var page manifestfile.Page
	if page.Path, err = manifestfile.Fold(path); err == nil {
		page.Tags, err = limits.EntryTags(tags)
	}
	if err == nil {
		page.Times = make([]int64, len(page.Tags))
		err = m.add(ctx, "tagevict.manifest.record", []*manifestfile.Page{&page}, true)
	}
	if err != nil {
		return fmt.Errorf("manifest: record path %s: %w", limits.Quote(path), err)
	}
	return nil
}

func (m *Manifest) add(ctx context.Context, spanName string, pages []*manifestfile.Page, allTags bool) error {
	return m.apply(ctx, spanName, func(ctx context.Context, c *change) error {
		_, err := c.write(ctx, pages, allTags)
		return err
	})
}

// write takes at least one step, and returns the epoch of them all. allTags says that
// a page has no other tags, unless it is Partial.
func (c *change) write(ctx context.Context, pages []*manifestfile.Page, allTags bool) (epoch string, err error) {
	for epoch == "" || len(pages) > 0 {
		args, keys := encodeStep(pages, allTags)
		s, reply, err := c.step(ctx, addScript, store.Notice{Keys: keys}, args...)
		if err != nil {
			return "", err
		}
		if epoch = cmp.Or(epoch, s.epoch); epoch != s.epoch {
			return "", ErrLost
		}
		done, _ := reply[0].AsInt64()
		pages = pages[done:]
		if overflow, _ := reply[1].AsBool(); overflow {
			return "", manifestfile.TooManyTags(pages[0].Path)
		}
	}
	return epoch, nil
}

// encodeStep returns add.lua's arguments for the first few pages, and their keys.
func encodeStep(pages []*manifestfile.Page, allTags bool) (args, keys []string) {
	args = []string{strconv.Itoa(limits.MaxTags)}
	for size := 0; len(pages) > 0 && size < stepSize; pages = pages[1:] {
		page := pages[0]
		key, slash, claim := keyOf(page.Path), "-", "m"
		if key != page.Path {
			slash = "/"
		}
		if page.Partial {
			claim = "p"
		} else if allTags {
			claim = "w"
		}
		keys = append(keys, key)
		args = append(args, key, slash, claim, strconv.Itoa(len(page.Tags)))
		for i, tag := range page.Tags {
			args = append(args, tag, strconv.FormatInt(page.Times[i], 10))
		}
		size += max(len(page.Tags), 1)
	}
	return args, keys
}

// Purge revalidates tags now, by the server's clock. It makes a Manifest a
// target for package purge. See [Manifest.Revalidate].
func (m *Manifest) Purge(ctx context.Context, tags ...string) (int, error) {
	return m.Revalidate(ctx, time.Time{}, tags...)
}

// Revalidate outdates every page that has one of the tags and was modified before
// at, including pages whose pairs are written later. The zero time means now, by
// the server's clock. A tag's time never moves backwards. It returns the number
// of pairs that the tags have, and works on a server whose memory is full. If ctx ends
// first, the revalidation goes on.
func (m *Manifest) Revalidate(ctx context.Context, at time.Time, tags ...string) (int, error) {
	ms, err := toMillis(at)
	if err = cmp.Or(err, limits.Tags(tags...)); err != nil {
		return 0, fmt.Errorf("manifest: revalidate: %w", err)
	}
	when := ""
	if !at.IsZero() {
		when = strconv.FormatInt(ms, 10)
	}
	tags = limits.Distinct(tags)
	return m.invalidate(ctx, "revalidate", func(ctx context.Context, c *change) (int, error) {
		return c.revalidate(ctx, tags, func(string) string { return when })
	})
}

// invalidate applies a change that is carried out even if ctx has ended.
func (m *Manifest) invalidate(ctx context.Context, what string, steps func(context.Context, *change) (int, error)) (int, error) {
	return store.CarryOut(ctx, m.changes, m.logger, func(ctx context.Context) (pairs int, err error) {
		err = m.apply(ctx, "tagevict.manifest.revalidate", func(ctx context.Context, c *change) error {
			pairs, err = steps(ctx, c)
			return err
		})
		if err != nil {
			return pairs, fmt.Errorf("manifest: %s: %w: %w", what, store.ErrIncomplete, err)
		}
		return pairs, nil
	})
}

// revalidate takes distinct tags. timeOf returns milliseconds, or "" for now.
func (c *change) revalidate(ctx context.Context, tags []string, timeOf func(tag string) string) (pairs int, err error) {
	for step := range slices.Chunk(tags, stepSize) {
		args := make([]string, 0, 2*len(step))
		for _, tag := range step {
			args = append(args, tag, timeOf(tag))
		}
		_, reply, err := c.step(ctx, revalidateScript, store.Notice{Tags: step}, args...)
		if err != nil {
			return pairs, fmt.Errorf("at tag %s: %w", limits.Quote(step[0]), err)
		}
		n, _ := reply[0].AsInt64()
		pairs += int(n)
		c.revalidatedTag.Add(ctx, len(step))
	}
	return pairs, nil
}

// Clear outdates every page of the build that was modified before now, by the
// server's clock, with the reason [Lost]. It is for when revalidations may have
// been missed. It keeps the pairs and so returns 0, is one write, and works on a
// server whose memory is full.
func (m *Manifest) Clear(ctx context.Context) (int, error) {
	return m.invalidate(ctx, "clear build "+limits.Quote(m.build), func(ctx context.Context, c *change) (int, error) {
		_, _, err := c.step(ctx, clearScript, store.Notice{All: true})
		return 0, err
	})
}
