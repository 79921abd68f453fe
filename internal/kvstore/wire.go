package kvstore

import (
	"encoding/binary"

	"github.com/tagevict/tagevict/internal/wire"
)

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

type reader struct{ wire.Reader }

// newReader fails at once for a version after the latest.
func newReader(data []byte, latest byte) (in reader, version byte) {
	in.Reader = wire.NewReader(data)
	if version = in.Byte(); version == 0 || version > latest {
		in.Take(len(data)) // more than is left
	}
	return in, version
}

func (r *reader) timestamp() timestamp { return timestamp(r.Uint64()) }
func (r *reader) text() string         { return string(r.Take(int(r.Uint16()))) }
