// Package wire reads the fields of the binary formats that are stored or sent,
// and writes those that encoding/binary has no function for.
package wire

import "encoding/binary"

// AppendString appends s after its length, a uvarint.
func AppendString(out []byte, s string) []byte {
	return append(binary.AppendUvarint(out, uint64(len(s))), s...)
}

// AppendStrings appends the length of list, a uvarint, and then each string.
func AppendStrings(out []byte, list []string) []byte {
	out = binary.AppendUvarint(out, uint64(len(list)))
	for _, s := range list {
		out = AppendString(out, s)
	}
	return out
}

// Reader takes fields from the front of some bytes. Once one is cut short or
// malformed, it and all later ones read as zero, so a caller checks only at the
// end. Integers of fixed size are big-endian.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader returns a Reader of data, which it does not copy.
func NewReader(data []byte) Reader { return Reader{rest: data} }

// More reports whether there is anything left to read.
func (r *Reader) More() bool { return len(r.rest) > 0 }

// OK reports whether every field so far was whole.
func (r *Reader) OK() bool { return !r.failed }

// Done reports whether every field was whole, and nothing is left.
func (r *Reader) Done() bool { return r.OK() && !r.More() }

func (r *Reader) fail() { *r = Reader{failed: true} }

// Take returns the next n bytes without copying them, or nil.
func (r *Reader) Take(n int) []byte {
	if n < 0 || n > len(r.rest) {
		r.fail()
		return nil
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

// Rest returns all that is left, without copying it.
func (r *Reader) Rest() []byte { return r.Take(len(r.rest)) }

var zeros [8]byte

func (r *Reader) fixed(size int) []byte {
	if taken := r.Take(size); taken != nil {
		return taken
	}
	return zeros[:]
}

// Byte reads one byte.
func (r *Reader) Byte() byte { return r.fixed(1)[0] }

// Uint16 reads two bytes.
func (r *Reader) Uint16() uint16 { return binary.BigEndian.Uint16(r.fixed(2)) }

// Uint32 reads four bytes.
func (r *Reader) Uint32() uint32 { return binary.BigEndian.Uint32(r.fixed(4)) }

// Uint64 reads eight bytes.
func (r *Reader) Uint64() uint64 { return binary.BigEndian.Uint64(r.fixed(8)) }

// Uvarint reads what binary.AppendUvarint wrote.
func (r *Reader) Uvarint() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.fail()
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// Count reads a uvarint that says how many things follow, each of a byte or more.
// It is never more than the bytes that are left, so it is safe to loop over.
func (r *Reader) Count() int {
	n := r.Uvarint()
	if n > uint64(len(r.rest)) {
		r.fail()
		return 0
	}
	return int(n)
}

// Bytes reads what AppendString wrote, without copying it.
func (r *Reader) Bytes() []byte { return r.Take(r.Count()) }

// Text reads what AppendString wrote.
func (r *Reader) Text() string { return string(r.Bytes()) }

// Texts reads what AppendStrings wrote.
func (r *Reader) Texts() (list []string) {
	for range r.Count() {
		list = append(list, r.Text())
	}
	return list
}
