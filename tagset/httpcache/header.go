package httpcache

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/cache/page"
)

// elements splits the lines of a list-valued header at the commas outside quotes.
func elements(lines []string) (list []string) {
	for _, line := range lines {
		start, quoted := 0, false
		for i, r := range line {
			if quoted = quoted != (r == '"'); r == ',' && !quoted {
				list, start = append(list, strings.TrimSpace(line[start:i])), i+1
			}
		}
		list = append(list, strings.TrimSpace(line[start:]))
	}
	return slices.DeleteFunc(list, func(element string) bool { return element == "" })
}

// canonical copies a header under canonical names. A handler can put
// "set-cookie" straight into the map, and net/http sends it.
func canonical(header http.Header) http.Header {
	out := make(http.Header, len(header))
	for _, name := range slices.Sorted(maps.Keys(header)) {
		key := http.CanonicalHeaderKey(name)
		out[key] = append(out[key], header[name]...)
	}
	return out
}

// replace changes the contents of a map that others hold too.
func replace(header, with http.Header) {
	clear(header)
	maps.Copy(header, with)
}

// addCacheStatus adds this cache's member to Cache-Status, after those of the caches
// behind it (RFC 9211).
func addCacheStatus(header http.Header, status string) {
	header["Cache-Status"] = append(slices.Clip(header["Cache-Status"]), "tagevict; "+status)
}

// neverStored lists the headers that are about one connection, or that are made
// anew for each response.
var neverStored = []string{
	"Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Connection",
	"Te", "Transfer-Encoding", "Upgrade",
	"Age", "Content-Length", string(SurrogateKey), string(CacheTag),
}

// diff returns what the handler did to outer. Only that is stored: outer
// middleware sets its own headers again for each request.
func diff(outer, final http.Header) (edits []page.Edit) {
	named := elements(final["Connection"])
	stored := func(name string) bool {
		return !slices.Contains(neverStored, name) && !slices.ContainsFunc(named, func(hop string) bool { return strings.EqualFold(hop, name) })
	}
	for _, name := range slices.Sorted(maps.Keys(final)) {
		before, had := outer[name]
		switch after := final[name]; {
		case !stored(name), had && slices.Equal(before, after):
		case len(before) > 0 && len(after) > len(before) && slices.Equal(before, after[:len(before)]),
			name == "Vary" && !had: // outer middleware may send Vary only with some requests
			edits = append(edits, page.Edit{Kind: page.Append, Name: name, Values: after[len(before):]})
		default:
			edits = append(edits, page.Edit{Kind: page.Set, Name: name, Values: after})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(outer)) {
		if _, kept := final[name]; !kept && stored(name) {
			edits = append(edits, page.Edit{Kind: page.Delete, Name: name})
		}
	}
	return edits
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
