// Package manifestfile reads the tag manifests that Next.js, OpenNext and Azion's
// adapter keep, writes the last of these, and groups pairs by path.
package manifestfile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
)

const (
	// MaxTime is the latest time in milliseconds that Lua and JavaScript hold
	// exactly.
	MaxTime = 1<<53 - 1

	// TimeLimit describes the range of times in errors.
	TimeLimit = "0 to 2^53-1 milliseconds since 1970"
)

// LooksLikeSeconds reports a number that as milliseconds is a time in early 1970,
// and as seconds one between 2001 and 2096.
func LooksLikeSeconds(ms int64) bool { return ms >= 1e9 && ms < 4e9 }

// Fold checks a path and folds its repeated slashes.
func Fold(path string) (string, error) {
	for strings.Contains(path, "//") {
		path = strings.ReplaceAll(path, "//", "/")
	}
	return path, limits.Length("path", path, limits.MaxKey)
}

// TooManyTags is the error for a path that would pass the limit on tags.
func TooManyTags(path string) error {
	return &limits.Error{What: "tags", Limit: fmt.Sprintf("at most %d on one path", limits.MaxTags), Got: "more on " + limits.Quote(path)}
}

// Page is a path with its tags, none twice.
type Page struct {
	Path  string
	Tags  []string
	Times []int64 // when each pair was revalidated, in milliseconds, or 0

	// Partial says that the path may have further tags.
	Partial bool

	positions map[string]int // of the tags, once a search would be slow
}

func (p *Page) find(tag string) (int, bool) {
	if len(p.Tags) < 32 {
		i := slices.Index(p.Tags, tag)
		return i, i >= 0
	}
	if p.positions == nil {
		p.positions = map[string]int{}
	}
	for i := len(p.positions); i < len(p.Tags); i++ {
		p.positions[p.Tags[i]] = i
	}
	i, ok := p.positions[tag]
	return i, ok
}

// Pages collects pairs. Its zero value is empty.
type Pages struct {
	List  []*Page // in order of first mention
	byKey map[string]*Page
	pairs int
}

// Add checks a pair, merges it in and returns its page.
func (p *Pages) Add(tag, path string, at int64) (*Page, error) {
	if err := limits.Tags(tag); err != nil {
		return nil, err
	}
	path, err := Fold(path)
	if err != nil {
		return nil, err
	}
	key := strings.TrimPrefix(path, "/")
	page := p.byKey[key]
	if page == nil {
		if p.byKey == nil {
			p.byKey = map[string]*Page{}
		}
		page = &Page{Path: path}
		p.byKey[key], p.List = page, append(p.List, page)
	}
	if i, ok := page.find(tag); ok {
		page.Times[i] = max(page.Times[i], at)
		return page, nil
	}
	if len(page.Tags) == limits.MaxTags {
		return nil, TooManyTags(path)
	}
	page.Tags, page.Times = append(page.Tags, tag), append(page.Times, at)
	p.pairs++
	return page, nil
}

// CommonPrefix returns the first segment of all tags and paths if they share
// one, which suggests that it is the ID of another build.
func CommonPrefix(pages []*Page) string {
	if len(pages) == 0 {
		return ""
	}
	segment, _, _ := strings.Cut(pages[0].Path, "/")
	prefix := segment + "/"
	lacks := func(name string) bool { return !strings.HasPrefix(name, prefix) }
	for _, page := range pages {
		if lacks(page.Path) || slices.ContainsFunc(page.Tags, lacks) {
			return ""
		}
	}
	return segment
}
