// Package page is the stored form of an HTTP response: its key and its encoding.
// httpcache writes pages, and tagctl finds and shows them.
//
// A URL's first page is under the middleware's Prefix and [Key], and its later variants
// under [VariantKey]. With ForwardTags, a miss also writes an empty entry for 1 ms under
// the page's key and "?", to learn whether a purge has overtaken it.
package page

import (
	"net/http"
	"slices"
	"time"
)

// Page is a stored response. Requests share it, so nothing changes it.
type Page struct {
	Status int
	Built  time.Time     // when its handler had finished
	Age    time.Duration // how old it was by then

	Vary    []string // the request headers that select it
	Variant string   // see VariantOf

	Edits []Edit
	Tags  []string
	Body  []byte

	// Unchecked marks a page of format 1, which may have been stored although its
	// header did not ask for that.
	Unchecked bool
}

// Edit is a change that the handler made to the header that it was given.
type Edit struct {
	Kind   byte
	Name   string
	Values []string
}

// The kinds of Edit.
const (
	Set    = 's'
	Append = 'a'
	Delete = 'd'
)

// ApplyHeader makes the page's edits to header, with copies of their values.
func (p *Page) ApplyHeader(header http.Header) {
	for _, e := range p.Edits {
		switch e.Kind {
		case Set:
			header[e.Name] = slices.Clone(e.Values)
		case Append:
			header[e.Name] = slices.Concat(header[e.Name], e.Values)
		case Delete:
			delete(header, e.Name)
		}
	}
}
