package manifestfile

import (
	"bufio"
	"io"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/tagevict/tagevict/internal/text/display"
)

type writtenPair struct {
	Tag           string `json:"tag"`
	Path          string `json:"path"`
	RevalidatedAt int64  `json:"revalidatedAt,omitzero"`
	Partial       bool   `json:"partial,omitzero"`
}

// Write writes pages in Azion's shape, a pair to a line. With prefixed, every tag
// and path starts with the build's ID and a slash, as the adapter looks them up.
func Write(output io.Writer, build string, prefixed bool, pages []*Page) error {
	name := func(name string) string {
		// Read strips one prefix, so a name that starts like it always needs it.
		if prefixed || strings.HasPrefix(name, build+"/") {
			name = build + "/" + name
		}
		return display.JSONName(name)
	}
	w := bufio.NewWriter(output) // keeps the first error for Flush
	for _, list := range []struct {
		opening       string
		revalidations bool
	}{{`{"items":[`, false}, {`,"revalidations":[`, true}} {
		_, _ = w.WriteString(list.opening)
		separator, closing := "\n", "]"
		for _, page := range pages {
			path := page.Path
			if prefixed {
				path = strings.TrimPrefix(path, "/")
			}
			for i, tag := range page.Tags {
				if list.revalidations && page.Times[i] == 0 {
					continue
				}
				pair := writtenPair{Tag: name(tag), Path: name(path), Partial: page.Partial}
				if list.revalidations {
					pair.RevalidatedAt, pair.Partial = page.Times[i], false
				}
				line, err := json.Marshal(pair)
				if err != nil {
					return err
				}
				_, _ = w.WriteString(separator + display.SafeJSON(string(line)))
				separator, closing = ",\n", "\n]"
			}
		}
		_, _ = w.WriteString(closing)
	}
	_, _ = w.WriteString("}\n")
	return w.Flush()
}
