package bus

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/store"
)

// The bus has three kinds of message. Each starts with the version.
//
//   - A notice goes on with the previous head and the new one, which the script adds,
//     then its sender, a serial number, and the names.
//   - A reminder, on the same channel, has nothing more. It asks tiers to renew now.
//   - A confirmation goes to the channel of the notices' sender. It has the ID of a
//     tier, and the heads of the notices that this has applied.
const (
	version  = "\x02"
	reminder = version

	headSize   = 16
	idSize     = 12
	senderSize = 16
	serialSize = 8
)

// head identifies one publication of a notice.
type head [headSize]byte

func headOf(text string) (h head) {
	copy(h[:], text)
	return h
}

// Message is a notice as it was published.
type Message struct {
	store.Notice
	previous, head head
	sender         string
}

func encode(sender string, serial uint64, n store.Notice) []byte {
	const usualName = 32
	message := make([]byte, 0, senderSize+serialSize+usualName*(len(n.Keys)+len(n.Tags)))
	return notice.Append(binary.BigEndian.AppendUint64(append(message, sender...), serial), n)
}

// Decode reads a published notice. Its names share text's memory.
func Decode(text string) (m Message, err error) {
	const senderAt, namesAt = 2 * headSize, 2*headSize + senderSize + serialSize
	text, ok := strings.CutPrefix(text, version)
	if !ok || len(text) < namesAt {
		return m, notice.ErrUnreadable
	}
	m.previous, m.head, m.sender = headOf(text), headOf(text[headSize:]), text[senderAt:senderAt+senderSize]
	m.Notice, err = notice.Parse(text[namesAt:])
	return m, err
}

// confirmations returns the channel on which a bus gets them.
func confirmations(channel, id string) string { return channel + ":" + id }

// lease is an item of a registry; see scripts/lib/announce.lua.
type lease struct {
	sender  string
	renewal int64
}

func (l lease) String() string { return fmt.Sprintf(" %s%010d", l.sender, l.renewal) }

func (l lease) id() string { return l.sender[:idSize] }

// unknown reports the lease that stands for the tiers of a registry that was lost.
func (l lease) unknown() bool { return l.sender[0] == '?' }

// registryKey returns the name of the registry of a shard's tiers.
func registryKey(prefix string) string { return prefix + "tiers" }

func parseRegistry(text string) (latest head, leases []lease, ok bool) {
	const firstLease, leaseSize = 1 + headSize, 1 + senderSize + 10
	if len(text)%leaseSize != firstLease || text[0] != '2' {
		return head{}, nil, false
	}
	leases = make([]lease, 0, len(text)/leaseSize)
	for rest := text[firstLease:]; rest != ""; rest = rest[leaseSize:] {
		renewal, err := strconv.ParseInt(rest[1+senderSize:leaseSize], 10, 64)
		if err != nil {
			return head{}, nil, false
		}
		leases = append(leases, lease{rest[1 : 1+senderSize], renewal})
	}
	return headOf(text[1:]), leases, true
}
