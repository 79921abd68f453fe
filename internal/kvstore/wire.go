package kvstore

import "encoding/binary"

// Every stored value starts with the version of its format. Numbers follow in
// big-endian order, and a text follows its length in two bytes.
type writer []byte

func newWriter(version byte, size int) writer { return append(make(writer, 0, 1+size), version) }

func (w *writer) u8(n uint8)            { *w = append(*w, n) }
func (w *writer) u16(n int)             { *w = binary.BigEndian.AppendUint16(*w, uint16(n)) }
func (w *writer) u32(n uint32)          { *w = binary.BigEndian.AppendUint32(*w, n) }
func (w *writer) u64(n uint64)          { *w = binary.BigEndian.AppendUint64(*w, n) }
func (w *writer) timestamp(m timestamp) { w.u64(uint64(m)) }

func (w *writer) text(s string) {
	w.u16(len(s))
	*w = append(*w, s...)
}

// reader yields zeros, and is no longer ok, once the input has run out.
type reader struct {
	rest []byte
	ok   bool
}

// newReader reads nothing of a version after the latest.
func newReader(data []byte, latest byte) (in reader, version byte) {
	if len(data) == 0 || data[0] == 0 || data[0] > latest {
		return reader{}, 0
	}
	return reader{data[1:], true}, data[0]
}

var zeros [8]byte

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		*r = reader{}
		return zeros[:]
	}
	taken := r.rest[:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) u8() uint8            { return r.take(1)[0] }
func (r *reader) u16() int             { return int(binary.BigEndian.Uint16(r.take(2))) }
func (r *reader) u32() uint32          { return binary.BigEndian.Uint32(r.take(4)) }
func (r *reader) u64() uint64          { return binary.BigEndian.Uint64(r.take(8)) }
func (r *reader) timestamp() timestamp { return timestamp(r.u64()) }
func (r *reader) text() string         { return string(r.take(r.u16())) }
func (r *reader) more() bool           { return len(r.rest) > 0 }
func (r *reader) done() bool           { return r.ok && !r.more() }
