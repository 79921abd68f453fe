package bus

import (
	"encoding/binary"
	"errors"

	"github.com/tagevict/tagevict"
)

// A message is the version, the previous notice's token, its own token, a kind,
// and names that each follow their length as a uvarint. The script adds the
// first two; see scripts/lib/announce.lua.
const (
	version   = 1
	tokenSize = 16

	kindKeys = 'k'
	kindTags = 't'
	kindAll  = '*'
)

// token identifies a notice: 8 random bytes for its origin, then a count.
type token [tokenSize]byte

// Message is a notice as it was published.
type Message struct {
	tagevict.Notice
	previous, token token
}

var errUnreadable = errors.New("unreadable notice")

// encode returns the argument of announce. A message has one kind, so a notice
// with both keys and tags is widened to everything.
func encode(t token, n tagevict.Notice) []byte {
	kind, names := byte(kindKeys), n.Keys
	switch {
	case n.All || len(n.Keys) > 0 && len(n.Tags) > 0:
		kind, names = kindAll, nil
	case len(n.Tags) > 0:
		kind, names = kindTags, n.Tags
	}
	size := tokenSize + 1
	for _, name := range names {
		size += 2 + len(name)
	}
	out := append(append(make([]byte, 0, size), t[:]...), kind)
	for _, name := range names {
		out = append(binary.AppendUvarint(out, uint64(len(name))), name...)
	}
	return out
}

// Decode reads a published message. Its names share text's memory.
func Decode(text string) (Message, error) {
	const kindAt = 1 + 2*tokenSize
	if len(text) <= kindAt || text[0] != version {
		return Message{}, errUnreadable
	}
	var m Message
	copy(m.previous[:], text[1:])
	copy(m.token[:], text[1+tokenSize:])
	var names []string
	for rest := text[kindAt+1:]; rest != ""; {
		size, n := binary.Uvarint([]byte(rest[:min(len(rest), binary.MaxVarintLen32)]))
		if n <= 0 || size > uint64(len(rest)-n) {
			return Message{}, errUnreadable
		}
		names, rest = append(names, rest[n:n+int(size)]), rest[n+int(size):]
	}
	switch text[kindAt] {
	case kindKeys:
		m.Keys = names
	case kindTags:
		m.Tags = names
	case kindAll:
		m.All = true
	default:
		return Message{}, errUnreadable
	}
	return m, nil
}
