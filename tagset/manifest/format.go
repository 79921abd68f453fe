package manifest

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/manifestfile"
)

// The prefixes of the state's fields.
const (
	pathField = "p:"
	tagField  = "t:"
)

var errUnreadable = fmt.Errorf("%w: unreadable manifest data", store.ErrFormat)

// keyOf returns the name that a folded path is stored under.
func keyOf(path string) string { return strings.TrimPrefix(path, "/") }

// toMillis rounds up, so that a revalidation is never recorded as earlier than
// it was. The zero time is 0.
func toMillis(t time.Time) (int64, error) {
	if t.IsZero() {
		return 0, nil
	}
	if t.Before(time.UnixMilli(0)) || t.After(time.UnixMilli(manifestfile.MaxTime)) {
		return 0, &limits.Error{What: "revalidation time", Limit: manifestfile.TimeLimit, Got: t.String()}
	}
	return t.Add(time.Millisecond - 1).UnixMilli(), nil
}

func toTime(ms int64) time.Time {
	if ms == 0 {
		return time.Time{}
	}
	return time.UnixMilli(ms)
}

// pathEntry is what the state holds for one path.
type pathEntry struct {
	path    string
	partial bool // some of its tags may have been lost
	tags    []string
	times   []int64 // of each pair, or 0
}

func parsePathEntry(key, text string) (pathEntry, error) {
	if len(text) < 2 {
		return pathEntry{}, errUnreadable
	}
	r := pathEntry{path: key, partial: text[0] != 'w'}
	if text[1] == '/' {
		r.path = "/" + key
	}
	for rest := text[2:]; rest != ""; {
		at, afterTime, err1 := cutNumber(rest)
		size, afterSize, err2 := cutNumber(afterTime)
		if err1 != nil || err2 != nil || size > int64(len(afterSize)) {
			return pathEntry{}, errUnreadable
		}
		r.tags, r.times, rest = append(r.tags, afterSize[:size]), append(r.times, at), afterSize[size:]
	}
	return r, nil
}

// cutNumber reads the number before the first comma. In a tag's field, that is
// its time.
func cutNumber(text string) (n int64, rest string, err error) {
	number, rest, found := strings.Cut(text, ",")
	if n, err = strconv.ParseInt(number, 10, 64); err != nil || !found || n < 0 {
		return 0, "", errUnreadable
	}
	return n, rest, nil
}

// memberPrefix starts the index's members for a tag. The length keeps it from
// starting those of another.
func memberPrefix(tag string) string { return strconv.Itoa(len(tag)) + "," + tag + ":" }
