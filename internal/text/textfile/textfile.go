// Package textfile reads text as editors, shells and spreadsheets save it.
package textfile

import (
	"bufio"
	"bytes"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const byteOrderMark = "\xef\xbb\xbf"

// NewReader returns r as UTF-8, without a byte order mark. It knows UTF-16 and
// UTF-32 by their marks, and UTF-16 also by the zero bytes of its first
// characters. Anything else passes unchanged, valid or not.
func NewReader(r io.Reader) io.Reader { return &decoder{source: r} }

// decoder looks at its source on the first Read, so that making one never blocks.
type decoder struct {
	source  io.Reader
	decoded io.Reader
}

func (d *decoder) Read(p []byte) (int, error) {
	if d.decoded == nil {
		buffered := bufio.NewReader(d.source)
		head, err := buffered.Peek(4)
		d.decoded = buffered
		if err != nil {
			// A terminal reports its end only once.
			d.decoded = io.MultiReader(bytes.NewReader(bytes.TrimPrefix(head, []byte(byteOrderMark))), failing{err})
		} else if bytes.HasPrefix(head, []byte(byteOrderMark)) {
			_, _ = buffered.Discard(len(byteOrderMark))
		}
		if wide := detect(head); wide != nil {
			d.decoded = wide.NewDecoder().Reader(d.decoded)
		}
	}
	return d.decoded.Read(p)
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }

func detect(head []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case starts("\xff\xfe"), starts("\xfe\xff"):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case len(head) < 4:
		return nil
	case head[0] != 0 && head[1] == 0 && head[2] != 0 && head[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case head[0] == 0 && head[1] != 0 && head[2] == 0 && head[3] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
