// Package entry encodes the string that Redis holds for one cache entry:
//
//	1 byte   version
//	1 byte   flags
//	4 bytes  length of the epoch and the tags
//	8 bytes  epoch; version 1 has none, and belongs to the first
//	tags     a separator, then each stored tag followed by a separator
//	6 bytes  grace in milliseconds, if flagged
//	6 bytes  time of writing in Unix milliseconds, if flagged
//	8 bytes  shape, if flagged
//	4 bytes  length of the value before compression, if flagged
//	value
//
// Numbers have their high byte first. Scripts find a tag with one plain search,
// because no stored tag contains the separator.
//
// A reader takes an entry with a flag that it does not know for a miss, and a
// purge needs only the tags. So a field can be added after the tags, under a new
// flag, without a new version.
package entry

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"time"
	"unsafe"

	"github.com/tagevict/tagevict/internal/limits"
)

const (
	// Version is that of the entries that are written, and of the storage format.
	Version = 2

	firstEpoch = "00000000"
)

// The flags, which scripts/tagset/lib_mark.lua knows too.
const (
	flagAbsent = 1 << iota
	flagGrace
	flagSoftPurged
	flagWritten
	flagShape
	flagCompressed

	knownFlags = 1<<iota - 1
)

const (
	fixedSize = 6
	epochSize = len(firstEpoch)

	graceSize   = 6
	writtenSize = 6
	shapeSize   = 8
	lengthSize  = 4

	// stampSize is that of each stamp that the lazy store appends.
	stampSize = 16

	separator = "\x1f"
	escape    = "\x1e"
)

var (
	escaper   = strings.NewReplacer(escape, escape+"0", separator, escape+"1")
	unescaper = strings.NewReplacer(escape+"0", escape, escape+"1", separator)
)

// StoredTag returns the form that a tag has everywhere in Redis. It is the tag
// itself unless that contains the byte 0x1e or 0x1f.
func StoredTag(tag string) string {
	if !strings.Contains(tag, escape) && !strings.Contains(tag, separator) {
		return tag
	}
	return escaper.Replace(tag)
}

// UserTag undoes StoredTag.
func UserTag(stored string) string {
	if !strings.Contains(stored, escape) {
		return stored
	}
	return unescaper.Replace(stored)
}

// Fields is what a writer records beside the tags and the value. A field that is
// zero takes no room.
type Fields struct {
	Absent        bool
	GraceMillis   int64
	WrittenMillis int64 // since 1970
	Shape         uint64
}

// Written returns the time of writing, or zero if the entry has none.
func (f Fields) Written() time.Time {
	if f.WrittenMillis == 0 {
		return time.Time{}
	}
	return time.UnixMilli(f.WrittenMillis)
}

// Options are those of Encode.
type Options struct {
	Compress bool   // compress the value if that pays
	Buffer   []byte // memory to use if it is large enough
	Stamps   bool   // end it with room for the lazy store's stamps
}

// Encode returns an entry, which needs SetEpoch. The tags are in their stored form, and in byte order.
func Encode(value []byte, tags []string, fields Fields, options Options) []byte {
	var length int
	if options.Compress {
		if packed, ok := pack(value); ok {
			length, value = len(value), packed
		}
	}
	tagsSize, stamps := epochSize+min(len(tags), 1), 0
	if options.Stamps {
		stamps = stampSize * len(tags)
	}
	for _, tag := range tags {
		tagsSize += len(tag) + 1
	}
	out := slices.Grow(options.Buffer[:0], fixedSize+tagsSize+graceSize+writtenSize+shapeSize+lengthSize+len(value)+stamps)
	out = append(binary.BigEndian.AppendUint32(append(out, Version, 0), uint32(tagsSize)), firstEpoch...)
	for _, tag := range tags {
		out = append(append(out, separator...), tag...)
	}
	if len(tags) > 0 {
		out = append(out, separator...)
	}
	if fields.Absent {
		out[1] |= flagAbsent
	}
	out = appendField(out, flagGrace, graceSize, uint64(max(fields.GraceMillis, 0)))
	out = appendField(out, flagWritten, writtenSize, uint64(max(fields.WrittenMillis, 0)))
	out = appendField(out, flagShape, shapeSize, fields.Shape)
	out = appendField(out, flagCompressed, lengthSize, uint64(length))
	return append(append(out, value...), make([]byte, stamps)...)
}

// SetEpoch puts an encoded entry into an epoch.
func SetEpoch(data []byte, epoch string) { copy(data[fixedSize:fixedSize+epochSize], epoch) }

// appendField appends n in size bytes and sets its flag, unless n is 0.
func appendField(out []byte, flag byte, size int, n uint64) []byte {
	if n == 0 {
		return out
	}
	out[1] |= flag
	var digits [8]byte
	binary.BigEndian.PutUint64(digits[:], n)
	return append(out, digits[8-size:]...)
}

// TagsEnd returns the length of an encoded entry's start, through its tags.
func TagsEnd(data []byte) int { return fixedSize + int(binary.BigEndian.Uint32(data[2:])) }

// Entry is a decoded entry. It shares the memory that it was decoded from.
type Entry struct {
	Fields
	Epoch string

	// SoftPurged is the mark that a soft purge sets in a stored entry.
	SoftPurged bool

	// Value is as it is stored; see Uncompressed.
	Value      []byte
	Compressed bool

	length     uint64 // of a compressed value, before compression
	headerSize int
	version    byte
	tags       []byte
}

// Decode reads an entry, or its first bytes if they hold the whole header. It
// reports false for anything else.
func Decode(data []byte) (e Entry, ok bool) {
	if len(data) < fixedSize || data[0] != 1 && data[0] != Version || data[1]&^knownFlags != 0 {
		return Entry{}, false
	}
	flags, tagsSize, rest := data[1], binary.BigEndian.Uint32(data[2:]), data[fixedSize:]
	if uint64(tagsSize) > uint64(len(rest)) {
		return Entry{}, false
	}
	e.tags, rest, ok = rest[:tagsSize], rest[tagsSize:], true
	if e.version, e.Epoch = data[0], firstEpoch; e.version == Version {
		if len(e.tags) < epochSize {
			return Entry{}, false
		}
		e.Epoch, e.tags = unsafe.String(&e.tags[0], epochSize), e.tags[epochSize:]
	}
	field := func(flag byte, size int) (n uint64) {
		if flags&flag == 0 {
			return 0
		}
		if len(rest) < size {
			ok = false
			return 0
		}
		for _, digit := range rest[:size] {
			n = n<<8 | uint64(digit)
		}
		rest = rest[size:]
		return n
	}
	e.GraceMillis = int64(field(flagGrace, graceSize))
	e.WrittenMillis = int64(field(flagWritten, writtenSize))
	e.Shape = field(flagShape, shapeSize)
	e.length = field(flagCompressed, lengthSize)
	if !ok {
		return Entry{}, false
	}
	e.Absent, e.SoftPurged, e.Compressed = flags&flagAbsent != 0, flags&flagSoftPurged != 0, flags&flagCompressed != 0
	e.Value, e.headerSize = rest, len(data)-len(rest)
	return e, true
}

// Tags returns a copy of the tags, as the user wrote them.
func (e *Entry) Tags() []string {
	if len(e.tags) < 2 {
		return nil
	}
	tags := strings.Split(string(e.tags[1:len(e.tags)-1]), separator)
	for i, tag := range tags {
		tags[i] = UserTag(tag)
	}
	return tags
}

// Sizes returns the size of the value in Redis and before compression. It needs
// only the header, and the length of the entry without the lazy store's stamps.
func (e *Entry) Sizes(length int) (stored, uncompressed int) {
	stored = length - e.headerSize
	if e.Compressed {
		return stored, int(e.length)
	}
	return stored, stored
}

// StampsSize returns the size of the stamps that end the entry in the lazy store: one
// for each tag, and in version 1 one more.
func (e *Entry) StampsSize() int {
	stamps := max(bytes.Count(e.tags, []byte(separator))-1, 0)
	if e.version == 1 {
		stamps++
	}
	return stampSize * stamps
}

// Freshness interprets a key's PTTL.
func Freshness(leftMillis, graceMillis int64) (ttl, overdue time.Duration, expired bool) {
	const longest = int64(1<<63-1) / int64(time.Millisecond)
	fresh := time.Duration(min(leftMillis-graceMillis, longest)) * time.Millisecond
	switch {
	case leftMillis == -2: // there is no such key
		return 0, 0, true
	case leftMillis < 0:
		return limits.NoExpiry, 0, false
	case graceMillis > 0 && fresh <= 0:
		return 0, -fresh, true
	}
	return max(fresh, 1), 0, false
}
