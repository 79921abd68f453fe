package page

import (
	"encoding/binary"
	"errors"
	"time"
)

// formatVersion 2 has the layout of 1; see Page.Unchecked.
const formatVersion = 2

var errUnreadable = errors.New("not a stored page of format 1 or 2")

// Encode returns the page in the layout that docs/http.md gives.
func (p *Page) Encode() []byte {
	out := append(make([]byte, 0, 512+len(p.Body)), formatVersion)
	out = binary.AppendUvarint(out, uint64(p.Status))
	out = binary.AppendUvarint(out, uint64(p.Built.UnixNano()))
	out = binary.AppendUvarint(out, uint64(p.Age))
	out = appendString(appendList(out, p.Vary), p.Variant)
	out = binary.AppendUvarint(appendList(out, p.Tags), uint64(len(p.Edits)))
	for _, e := range p.Edits {
		out = appendList(appendString(append(out, e.Kind), e.Name), e.Values)
	}
	return append(binary.AppendUvarint(out, uint64(len(p.Body))), p.Body...)
}

func appendString(out []byte, s string) []byte {
	return append(binary.AppendUvarint(out, uint64(len(s))), s...)
}

func appendList(out []byte, list []string) []byte {
	out = binary.AppendUvarint(out, uint64(len(list)))
	for _, s := range list {
		out = appendString(out, s)
	}
	return out
}

// Decode reads what Encode wrote. The page's Body is part of data.
func Decode(data []byte) (*Page, error) {
	d := decoder{rest: data}
	version := d.number()
	if version != 1 && version != formatVersion {
		return nil, errUnreadable
	}
	p := &Page{Status: int(d.number()), Built: time.Unix(0, int64(d.number())), Age: time.Duration(d.number())}
	p.Vary, p.Variant, p.Tags = d.list(), string(d.bytes()), d.list()
	for range d.count() {
		p.Edits = append(p.Edits, Edit{byte(d.number()), string(d.bytes()), d.list()})
	}
	p.Body, p.Unchecked = d.bytes(), version == 1
	if d.failed || len(d.rest) > 0 || p.Status < 200 || p.Status > 399 {
		return nil, errUnreadable
	}
	return p, nil
}

// decoder returns zeros once it has failed.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) number() uint64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 {
		*d = decoder{failed: true}
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

// count reads the number of things that follow, each of a byte or more.
func (d *decoder) count() int {
	n := d.number()
	if n > uint64(len(d.rest)) {
		*d = decoder{failed: true}
		return 0
	}
	return int(n)
}

func (d *decoder) bytes() (b []byte) {
	n := d.count()
	b, d.rest = d.rest[:n], d.rest[n:]
	return b
}

func (d *decoder) list() (list []string) {
	for range d.count() {
		list = append(list, string(d.bytes()))
	}
	return list
}
