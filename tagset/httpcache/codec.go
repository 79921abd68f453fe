package httpcache

import (
	"encoding/binary"
	"errors"
	"time"
)

const formatVersion = 1

var errUnreadable = errors.New("not a stored page of format 1")

// codec stores a response in the layout that docs/http.md gives.
type codec struct{}

func (codec) Encode(p *response) ([]byte, error) {
	out := append(make([]byte, 0, 512+len(p.body)), formatVersion)
	out = binary.AppendUvarint(out, uint64(p.status))
	out = binary.AppendUvarint(out, uint64(p.built.UnixNano()))
	out = binary.AppendUvarint(out, uint64(p.age))
	out = appendString(appendList(out, p.vary), p.variant)
	out = binary.AppendUvarint(appendList(out, p.tags), uint64(len(p.edits)))
	for _, e := range p.edits {
		out = appendList(appendString(append(out, e.kind), e.name), e.values)
	}
	return append(binary.AppendUvarint(out, uint64(len(p.body))), p.body...), nil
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

func (codec) Decode(data []byte) (*response, error) {
	d := decoder{rest: data}
	if d.number() != formatVersion {
		return nil, errUnreadable
	}
	p := &response{status: int(d.number()), built: time.Unix(0, int64(d.number())), age: time.Duration(d.number())}
	p.vary, p.variant, p.tags = d.list(), string(d.bytes()), d.list()
	for range d.count() {
		p.edits = append(p.edits, edit{byte(d.number()), string(d.bytes()), d.list()})
	}
	p.body = d.bytes()
	if d.failed || len(d.rest) > 0 || p.status < 200 || p.status > 399 {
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
