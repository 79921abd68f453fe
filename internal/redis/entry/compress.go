package entry

import (
	"math"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// compressFrom is the size from which a value is worth compressing. A smaller one
// saves little beside the key, header and memberships that every entry has.
const compressFrom = 1024

// The coders are safe for concurrent use, and start no goroutine when they are
// used on whole buffers. Their options are constants, so making one cannot fail.
var (
	encoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(1<<20))
		return e
	})
	decoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecodeAllCapLimit(true))
		return d
	})
)

// pack compresses a value, and reports whether that saved an eighth or more:
// about the step between two of the sizes in which Redis allocates memory.
func pack(value []byte) (packed []byte, ok bool) {
	if len(value) < compressFrom || len(value) > math.MaxInt32 {
		return nil, false
	}
	packed = encoder().EncodeAll(value, make([]byte, 0, len(value)/4))
	return packed, len(packed) <= len(value)-len(value)/8
}

// Uncompressed returns the value as its writer gave it. It reports false for a
// compressed value that is damaged or would be longer than limit, and stops
// decompressing at the length that the header gives.
func (e *Entry) Uncompressed(limit int) (value []byte, ok bool) {
	if !e.Compressed {
		return e.Value, true
	}
	if e.length > uint64(limit) {
		return nil, false
	}
	// The decoder copies in blocks of 16 bytes if it has room to overshoot.
	value, err := decoder().DecodeAll(e.Value, make([]byte, 0, e.length+16))
	if err != nil || uint64(len(value)) != e.length {
		return nil, false
	}
	return value, true
}
