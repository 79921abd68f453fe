package manifestfile

import (
	"net/url"
	"slices"
	"strings"
)

// pathTagPrefix starts the tag that Next.js gives each page for its own path.
const pathTagPrefix = "_N_T_"

// OtherPaths returns the other ways in which Next.js or OpenNext may have spelt a
// path: with or without percent-encoding and a trailing slash, and "/index" for
// the home page.
func OtherPaths(path string) []string {
	var spellings []string
	for _, encoded := range encodings(path) {
		switch bare := strings.TrimSuffix(encoded, "/"); bare {
		case "", "index", "/index":
			spellings = append(spellings, "/", "/index")
		default:
			spellings = append(spellings, bare, bare+"/")
		}
	}
	return others(spellings, path)
}

// OtherTags is OtherPaths for a tag. A path stands for the tag of that path.
func OtherTags(tag string) []string {
	spellings := encodings(tag)
	if path := strings.TrimPrefix(tag, pathTagPrefix); strings.HasPrefix(path, "/") {
		for _, other := range append(OtherPaths(path), path) {
			spellings = append(spellings, other, pathTagPrefix+other)
		}
	}
	return others(spellings, tag)
}

// encodings returns name, and name with its percent-encoding undone and redone.
func encodings(name string) []string {
	decoded, err := url.PathUnescape(name)
	if err != nil {
		decoded = name
	}
	// url.URL would also escape the brackets of a route such as /blog/[slug].
	var encoded strings.Builder
	for _, r := range decoded {
		if r <= ' ' || r > '~' {
			encoded.WriteString(url.PathEscape(string(r)))
		} else {
			encoded.WriteRune(r)
		}
	}
	return []string{name, decoded, encoded.String()}
}

func others(spellings []string, given string) []string {
	slices.Sort(spellings)
	return slices.DeleteFunc(slices.Compact(spellings), func(name string) bool { return name == given })
}
