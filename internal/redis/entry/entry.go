// Package entry encodes the string that Redis holds for one cache entry:
//
//	1 byte   version
//	1 byte   flags
//	4 bytes  length of the tags, high byte first
//	tags     a separator, then each stored tag followed by a separator
//	6 bytes  grace in milliseconds, high byte first, if flagged
//	value
//
// Scripts find a tag with one plain search, because no stored tag contains the
// separator.
package entry

import (
	"encoding/binary"
	"strings"
)

// Version is the format version of entries and of the keys around them.
const Version = 1

const (
	flagAbsent = 1
	flagGrace  = 2

	fixedSize = 6
	graceSize = 6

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

// Encode returns an entry. The tags are in their stored form.
func Encode(value []byte, tags []string, graceMillis int64, absent bool) []byte {
	var flags byte
	if absent {
		flags |= flagAbsent
	}
	if graceMillis > 0 {
		flags |= flagGrace
	}
	tagsSize := min(len(tags), 1)
	for _, tag := range tags {
		tagsSize += len(tag) + 1
	}
	out := append(make([]byte, 0, fixedSize+tagsSize+graceSize+len(value)), Version, flags)
	out = binary.BigEndian.AppendUint32(out, uint32(tagsSize))
	for _, tag := range tags {
		out = append(append(out, separator...), tag...)
	}
	if len(tags) > 0 {
		out = append(out, separator...)
	}
	if graceMillis > 0 {
		out = binary.BigEndian.AppendUint16(out, uint16(graceMillis>>32))
		out = binary.BigEndian.AppendUint32(out, uint32(graceMillis))
	}
	return append(out, value...)
}

// Entry is a decoded entry. It shares the memory that it was decoded from.
type Entry struct {
	Value       []byte
	GraceMillis int64
	Absent      bool
	tags        []byte
}

// Decode reads an entry, or its first bytes if they hold the whole header. It
// reports false for anything else.
func Decode(data []byte) (e Entry, ok bool) {
	if len(data) < fixedSize || data[0] != Version || data[1]&^(flagAbsent|flagGrace) != 0 {
		return Entry{}, false
	}
	size, rest := binary.BigEndian.Uint32(data[2:]), data[fixedSize:]
	if uint64(size) > uint64(len(rest)) {
		return Entry{}, false
	}
	e.tags, rest, e.Absent = rest[:size], rest[size:], data[1]&flagAbsent != 0
	if data[1]&flagGrace != 0 {
		if len(rest) < graceSize {
			return Entry{}, false
		}
		e.GraceMillis = int64(binary.BigEndian.Uint16(rest))<<32 | int64(binary.BigEndian.Uint32(rest[2:]))
		rest = rest[graceSize:]
	}
	e.Value = rest
	return e, true
}

// Tags returns a copy of the tags, as the user wrote them.
func (e Entry) Tags() []string {
	if len(e.tags) < 2 {
		return nil
	}
	tags := strings.Split(string(e.tags[1:len(e.tags)-1]), separator)
	for i, tag := range tags {
		tags[i] = UserTag(tag)
	}
	return tags
}
