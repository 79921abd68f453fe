package httpcache

import (
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// cdnHeaders are the headers that speak to CDNs alone, in order of precedence.
var cdnHeaders = []string{"Cdn-Cache-Control", "Surrogate-Control"}

// storageRules says what a response's header allows a shared cache to do.
type storageRules struct {
	forbidden bool // to store it

	lifetime time.Duration
	explicit bool // the header gives that lifetime

	// The windows of RFC 5861, which start when the lifetime ends.
	whileRevalidate, onError time.Duration
}

// grace is how long after its lifetime a response may still be of use.
func (t storageRules) grace() time.Duration { return max(t.whileRevalidate, t.onError) }

// storageRules reads a header that was written at now.
func (o *Options) storageRules(header http.Header, now time.Time) (t storageRules) {
	control := directivesOf(header["Cache-Control"])
	t.forbidden = control.has("private")
	followed := false
	for _, name := range cdnHeaders {
		targeted := directivesOf(header[name])
		t.forbidden = t.forbidden || targeted.has("private", "no-store")
		if o.FollowCDNHeaders && !followed && targeted.has("s-maxage", "max-age", "no-cache") {
			control, followed = targeted, true
		}
	}
	t.forbidden = t.forbidden || control.has("no-store", "no-cache")

	switch t.explicit = true; {
	case control.has("s-maxage"):
		t.lifetime = control.seconds("s-maxage")
	case control.has("max-age"):
		t.lifetime = control.seconds("max-age")
	case len(header["Expires"]) > 0:
		t.lifetime = max(expires(header["Expires"]).Sub(dateOf(header, now)), 0)
	default:
		t.explicit = false
	}
	if !control.has("must-revalidate", "proxy-revalidate") {
		t.whileRevalidate, t.onError = control.seconds("stale-while-revalidate"), control.seconds("stale-if-error")
	}
	return t
}

// freshness is the state of a response at the time that its header was written.
type freshness struct {
	storageRules
	at  time.Time     // when the header was written
	age time.Duration // how old the response was by then
	ttl time.Duration // how much longer it is fresh, or 0 if the header does not say
}

// storable reports whether a shared cache may store a response, and for how long.
// Whatever cannot be read counts against storing.
func (o *Options) storable(status int, header http.Header, now time.Time) (f freshness, ok bool) {
	f = freshness{storageRules: o.storageRules(header, now), at: now}
	if f.forbidden || o.RequireLifetime && !f.explicit ||
		len(header["Set-Cookie"]) > 0 || hasTrailers(header) || slices.Contains(elements(header["Vary"]), "*") ||
		strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), "text/event-stream") {
		return f, false
	}
	age, _, _ := strings.Cut(header.Get("Age"), ",") // of a list, the first counts
	f.age = max(seconds(strings.TrimSpace(age)), now.Sub(dateOf(header, now)).Truncate(time.Second))
	if f.explicit {
		if f.age-f.lifetime >= f.grace() {
			return f, false
		}
		f.ttl = max(f.lifetime-f.age, time.Millisecond) // it may be stale from the start
	}
	switch status {
	case http.StatusOK, http.StatusNonAuthoritativeInfo, http.StatusNoContent,
		http.StatusMultipleChoices, http.StatusMovedPermanently, http.StatusPermanentRedirect:
		return f, true
	case http.StatusFound, http.StatusTemporaryRedirect:
		return f, f.explicit
	}
	return f, false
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

func hasTrailers(header http.Header) bool {
	for name := range header {
		if name == "Trailer" || strings.HasPrefix(name, http.TrailerPrefix) {
			return true
		}
	}
	return false
}

// isTrailer reports a name whose value is sent after the body.
func isTrailer(name string, header http.Header) bool {
	return strings.HasPrefix(name, http.TrailerPrefix) ||
		slices.ContainsFunc(elements(header["Trailer"]), func(declared string) bool { return strings.EqualFold(declared, name) })
}
