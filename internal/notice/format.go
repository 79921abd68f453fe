package notice

import (
	"encoding/binary"
	"errors"

	"github.com/tagevict/tagevict/internal/store"
)

// An encoded notice is a list of items. Each is a kind, the length of a name as a
// uvarint, and the name. The message that carries it has the version.
const (
	kindKey = 'k'
	kindTag = 't'
	kindAll = '*'
)

// ErrUnreadable is the error for a message of another version, or a damaged one.
var ErrUnreadable = errors.New("unreadable notice")

// Append adds the encoding of n to a message.
func Append(message []byte, n store.Notice) []byte {
	if n.All {
		return appendItem(message, kindAll, "")
	}
	for _, key := range n.Keys {
		message = appendItem(message, kindKey, key)
	}
	for _, tag := range n.Tags {
		message = appendItem(message, kindTag, tag)
	}
	return message
}

func appendItem(message []byte, kind byte, name string) []byte {
	return append(binary.AppendUvarint(append(message, kind), uint64(len(name))), name...)
}

// Parse reads what Append wrote. The names share text's memory.
func Parse(text string) (n store.Notice, err error) {
	for text != "" {
		kind, rest := text[0], text[1:]
		size, width := binary.Uvarint([]byte(rest[:min(len(rest), binary.MaxVarintLen32)]))
		if width <= 0 || size > uint64(len(rest)-width) {
			return store.Notice{}, ErrUnreadable
		}
		name := rest[width : width+int(size)]
		text = rest[width+len(name):]
		switch kind {
		case kindKey:
			n.Keys = append(n.Keys, name)
		case kindTag:
			n.Tags = append(n.Tags, name)
		case kindAll:
			return store.Notice{All: true}, nil
		default:
			return store.Notice{}, ErrUnreadable
		}
	}
	return n, nil
}
