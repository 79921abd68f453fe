package page

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/tagevict/tagevict/internal/wire"
)

// formatVersion 2 has the layout of 1; see Page.Unchecked.
const formatVersion = 2

var errUnreadable = errors.New("not a stored page of format 1 or 2")

// Encode returns the page's stored form. A number is a uvarint, a string follows its
// length and a list its count. The fields are:
//   - the version, and the status code
//   - Built in nanoseconds since 1970, and Age in nanoseconds
//   - Vary, a list, and Variant, a string
//   - Tags, a list
//   - Edits, a list: each is its Kind as one byte, its Name and a list of Values
//   - Body, a string
func (p *Page) Encode() []byte {
	out := append(make([]byte, 0, 512+len(p.Body)), formatVersion)
	out = binary.AppendUvarint(out, uint64(p.Status))
	out = binary.AppendUvarint(out, uint64(p.Built.UnixNano()))
	out = binary.AppendUvarint(out, uint64(p.Age))
	out = wire.AppendString(wire.AppendStrings(out, p.Vary), p.Variant)
	out = binary.AppendUvarint(wire.AppendStrings(out, p.Tags), uint64(len(p.Edits)))
	for _, e := range p.Edits {
		out = wire.AppendStrings(wire.AppendString(append(out, e.Kind), e.Name), e.Values)
	}
	return append(binary.AppendUvarint(out, uint64(len(p.Body))), p.Body...)
}

// Decode reads what Encode wrote. The page's Body is part of data.
func Decode(data []byte) (*Page, error) {
	r := wire.NewReader(data)
	version := r.Uvarint()
	if version != 1 && version != formatVersion {
		return nil, errUnreadable
	}
	p := &Page{Status: int(r.Uvarint()), Built: time.Unix(0, int64(r.Uvarint())), Age: time.Duration(r.Uvarint())}
	p.Vary, p.Variant, p.Tags = r.Texts(), r.Text(), r.Texts()
	for range r.Count() {
		p.Edits = append(p.Edits, Edit{r.Byte(), r.Text(), r.Texts()})
	}
	p.Body, p.Unchecked = r.Bytes(), version == 1
	if !r.Done() || p.Status < 200 || p.Status > 399 {
		return nil, errUnreadable
	}
	return p, nil
}
