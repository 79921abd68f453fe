// Package textfile reads text as editors, shells and spreadsheets save it.
package textfile

import (
	"bufio"
	"bytes"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const bufferSize = 64 << 10

// NewReader returns r as UTF-8, without its byte-order mark. Input is UTF-16 if
// its mark says so, and otherwise passes unchanged. Whatever is not valid text
// comes out as invalid UTF-8, for the caller to refuse with its line.
func NewReader(r io.Reader) io.Reader {
	source := bufio.NewReaderSize(r, bufferSize)
	return &reader{source, transform.NewReader(source, &keepFaults{Transformer: unicode.BOMOverride(transform.Nop)})}
}

// reader returns all the text that has arrived, where a transform.Reader stops
// at 4 KiB. Lines.Ready relies on that to tell a fast source from a slow one.
type reader struct {
	source *bufio.Reader
	text   io.Reader
}

func (r *reader) Read(p []byte) (int, error) {
	for total := 0; ; {
		n, err := r.text.Read(p[total:])
		if total += n; err != nil || total == len(p) || r.source.Buffered() == 0 {
			return total, err
		}
	}
}

// keepFaults stops the UTF-16 decoder from hiding a cut-off character or half a
// surrogate pair. It writes U+FFFD for those, which would make a valid name of a
// broken one, so every U+FFFD from UTF-16 is made invalid.
type keepFaults struct {
	transform.Transformer
	started, utf16 bool
}

func (k *keepFaults) Transform(dst, src []byte, atEOF bool) (nDst, nSrc int, err error) {
	if !k.started && len(src) > 0 {
		k.started, k.utf16 = true, src[0] >= 0xfe // either order of the mark; UTF-8 has neither byte
	}
	nDst, nSrc, err = k.Transformer.Transform(dst, src, atEOF)
	if k.utf16 {
		copy(dst, bytes.ReplaceAll(dst[:nDst], []byte("\ufffd"), []byte("\xff\xff\xff")))
	}
	return nDst, nSrc, err
}
