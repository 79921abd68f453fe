package manifestfile

import (
	"bufio"
	"bytes"
	"encoding/json"
	"io"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict/internal/text/display"
)

// Write writes pages, a pair to a line, so that Read returns them for the same
// build.
func Write(output io.Writer, build string, pages []*Page) error {
	w := bufio.NewWriter(output) // keeps the first error for Flush
	var scratch bytes.Buffer
	encoder := json.NewEncoder(&scratch)
	encoder.SetEscapeHTML(false)
	quote := func(name string) string {
		if strings.HasPrefix(name, build+"/") {
			name = build + "/" + name // for Read to strip
		}
		scratch.Reset()
		_ = encoder.Encode(display.JSONName(name))
		return display.SafeJSON(strings.TrimSuffix(scratch.String(), "\n"))
	}
	list := func(opening string, revalidations bool) {
		_, _ = w.WriteString(opening)
		separator, closing := "\n", "]"
		for _, page := range pages {
			path := quote(page.Path)
			for i, tag := range page.Tags {
				extra := ""
				switch {
				case revalidations && page.Times[i] == 0:
					continue
				case revalidations:
					extra = `,"revalidatedAt":` + strconv.FormatInt(page.Times[i], 10)
				case page.Partial:
					extra = `,"partial":true`
				}
				_, _ = w.WriteString(separator + `{"tag":` + quote(tag) + `,"path":` + path + extra + "}")
				separator, closing = ",\n", "\n]"
			}
		}
		_, _ = w.WriteString(closing)
	}
	list(`{"items":[`, false)
	list(`,"revalidations":[`, true)
	_, _ = w.WriteString("}\n")
	return w.Flush()
}
