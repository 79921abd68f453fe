package httpcache

import (
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// directives has the arguments of each directive of a header like Cache-Control.
type directives map[string][]string

func (d directives) has(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return len(d[name]) > 0 })
}

// seconds returns the least of a directive's arguments, or 0.
func (d directives) seconds(name string) (least time.Duration) {
	for i, argument := range d[name] {
		if n := seconds(argument); i == 0 || n < least {
			least = n
		}
	}
	return least
}

func directivesOf(lines []string) directives {
	if len(lines) == 0 {
		return nil
	}
	found := directives{}
	for _, element := range elements(lines) {
		name, argument, _ := strings.Cut(element, "=")
		name = strings.ToLower(strings.TrimSpace(name))
		found[name] = append(found[name], strings.Trim(argument, `" `))
		// "public; private" and "max-age=5 private" are not valid, but their
		// authors' wish is plain.
		for _, word := range strings.FieldsFunc(strings.ToLower(element), func(r rune) bool { return strings.ContainsRune(" \t;,", r) }) {
			if word == "private" || word == "no-store" || word == "no-cache" {
				found[word] = append(found[word], "")
			}
		}
	}
	return found
}

// dictionary matches a list of directives as RFC 8941 writes them.
var dictionary = func() *regexp.Regexp {
	const (
		key    = `[a-z*][a-z0-9_.*-]*`
		item   = `(-?\d{1,15}(\.\d{1,3})?|"([^"\\]|\\["\\])*"|[A-Za-z*][\w!#$%&'*+.^|~:/-]*|\?[01])`
		member = key + `(=` + item + `)?(; *` + key + `(=` + item + `)?)*`
	)
	return regexp.MustCompile(`^` + member + `([ \t]*,[ \t]*` + member + `)*$`)
}()

// wellFormed reports whether a header for CDNs may be followed (RFC 9213, section 2.2).
func wellFormed(lines []string) bool {
	return dictionary.MatchString(strings.TrimSpace(strings.Join(lines, ","))) && !slices.ContainsFunc(elements(lines), func(element string) bool {
		name, argument, _ := strings.Cut(element, "=")
		return (name == "max-age" || name == "s-maxage") && (argument == "" || strings.Trim(argument, "0123456789") != "")
	})
}

func dateOf(header http.Header, now time.Time) time.Time {
	if date, err := http.ParseTime(header.Get("Date")); err == nil {
		return date
	}
	return now
}

// expires returns the zero time, which is past, unless lines is one valid date.
// time.Parse alone lets other zones, short hours and extra spaces through.
func expires(lines []string) time.Time {
	afterWeekday := func(text string) string { _, rest, _ := strings.Cut(text, " "); return rest }
	for _, layout := range []string{http.TimeFormat, "Monday, 02-Jan-06 15:04:05 GMT", time.ANSIC} {
		t, err := time.Parse(layout, lines[0])
		if err == nil && len(lines) == 1 && strings.EqualFold(afterWeekday(t.Format(layout)), afterWeekday(lines[0])) {
			return t
		}
	}
	return time.Time{}
}

// seconds reads delta-seconds: 0 if they are malformed, and at most 2^31 - 1.
func seconds(text string) time.Duration {
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return 0
	}
	return time.Duration(n) * time.Second
}
