package httpcache

import (
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// freshness is what a response's header says about its life in a cache.
type freshness struct {
	at  time.Time     // when the header was written
	age time.Duration // how old the response was by then
	ttl time.Duration // how much longer it is fresh, or 0 if the header does not say
}

// judge reports whether a shared cache may store a response, and for how long.
// Whatever cannot be read counts against storing.
func judge(status int, header http.Header, now time.Time) (f freshness, ok bool) {
	control := directives(header)
	for _, name := range []string{"private", "no-store", "no-cache"} {
		if _, found := control[name]; found {
			return f, false
		}
	}
	if len(header["Set-Cookie"]) > 0 || hasTrailers(header) || slices.Contains(elements(header["Vary"]), "*") ||
		strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), "text/event-stream") {
		return f, false
	}

	f.at = now
	date, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		date = now
	}
	f.age = max(seconds(header.Get("Age")), now.Sub(date).Truncate(time.Second))
	lifetime, explicit := lifetime(control, header, date)
	if explicit {
		if f.ttl = lifetime - f.age; f.ttl <= 0 {
			return f, false
		}
	}
	switch status {
	case http.StatusOK, http.StatusNonAuthoritativeInfo, http.StatusNoContent,
		http.StatusMultipleChoices, http.StatusMovedPermanently, http.StatusPermanentRedirect:
		return f, true
	case http.StatusFound, http.StatusTemporaryRedirect:
		return f, explicit
	}
	return f, false
}

func lifetime(control map[string][]string, header http.Header, date time.Time) (lifetime time.Duration, explicit bool) {
	for _, name := range []string{"s-maxage", "max-age"} {
		if values := control[name]; len(values) > 0 {
			lifetime = seconds(values[0])
			for _, value := range values[1:] {
				lifetime = min(lifetime, seconds(value))
			}
			return lifetime, true
		}
	}
	if len(header["Expires"]) == 0 {
		return 0, false
	}
	expires, err := http.ParseTime(header.Get("Expires"))
	if err != nil || expires.Before(date) {
		return 0, true
	}
	return expires.Sub(date), true
}

// seconds reads delta-seconds: 0 if they are malformed, and at most 2^31 - 1.
func seconds(text string) time.Duration {
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return 0
	}
	return time.Duration(n) * time.Second
}

// directives returns the arguments of each Cache-Control directive.
func directives(header http.Header) map[string][]string {
	if len(header["Cache-Control"]) == 0 {
		return nil
	}
	found := map[string][]string{}
	for _, element := range elements(header["Cache-Control"]) {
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
