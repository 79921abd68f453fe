package operator

import (
	"context"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/cache/page"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
)

// pageKey matches the digests at the end of the key of a page or its variant.
var pageKey = regexp.MustCompile(`#[\w-]{24}(\.[\w-]{24})?$`)

// DecodePage returns the page that package httpcache has stored as an entry, or
// nil if the entry is something else.
func DecodePage(key string, value []byte) *page.Page {
	if !pageKey.MatchString(key) {
		return nil
	}
	p, err := page.Decode(value)
	if err != nil {
		return nil
	}
	return p
}

// Pages returns the cached pages of an absolute URL, each before its variants.
// If there are none, similar has the keys of the pages that differ from it only
// in their query. It scans the keyspace, unless it finds a page under the default
// prefix that has no variants.
func (s Stores) Pages(ctx context.Context, u *url.URL) (pages []Entry, similar []string, err error) {
	names := page.Keys(u)
	var keys []string
	for _, name := range names {
		keys = append(keys, page.DefaultPrefix+name)
	}
	pages, err = s.pagesAt(ctx, keys)
	if err != nil || len(pages) > 0 && !slices.ContainsFunc(pages, func(e Entry) bool { return e.Page.Variant != "" }) {
		return pages, nil, err
	}
	label, _, _ := strings.Cut(names[0], "#")
	for _, e := range s.engines() {
		err := scan(ctx, e, keyname.Entries, func(key string) {
			if strings.Contains(key, label+"#") && pageKey.MatchString(key) {
				similar = append(similar, key)
			}
		})
		if err != nil {
			return nil, nil, err
		}
	}
	similar = limits.Distinct(similar)
	for _, name := range names {
		for _, key := range similar {
			if strings.Contains(key, name) && !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
	}
	pages, err = s.pagesAt(ctx, keys)
	return pages, similar, err
}

func (s Stores) pagesAt(ctx context.Context, keys []string) (pages []Entry, err error) {
	for _, key := range keys {
		e, found, err := s.Inspect(ctx, key)
		if err != nil {
			return nil, err
		} else if found && e.Page != nil {
			pages = append(pages, e)
		}
	}
	return pages, nil
}
