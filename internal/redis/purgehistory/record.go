// Package purgehistory keeps a namespace's history: who purged, deleted, cleared
// or bumped what, when and why. It is for operators; nothing that is served
// depends on it.
package purgehistory

import (
	"cmp"
	"encoding/binary"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/wire"
)

// Kind says what was done. The values are stored.
type Kind byte

// The kinds of record.
const (
	Purge     Kind = 'p'
	SoftPurge Kind = 's'
	Delete    Kind = 'd'
	Clear     Kind = 'c'
	Bump      Kind = 'b'
	Rollback  Kind = 'r' // Redis went back in time; the name is a prefix of keys
)

var kindNames = map[Kind]string{Purge: "purge", SoftPurge: "soft-purge", Delete: "delete", Clear: "clear", Bump: "bump", Rollback: "rollback"}

func (k Kind) String() string { return cmp.Or(kindNames[k], "unknown") }

// NamesKeys reports whether the names of such a record are keys, or prefixes of
// keys, rather than tags.
func (k Kind) NamesKeys() bool { return k == Delete || k == Rollback }

// Change is what one call did.
type Change struct {
	Kind Kind

	// Names are the tags of a purge, the keys of a delete or the scopes of a
	// bump. A clear has none, and nor has a bump of every counter. Those of a
	// rollback say which store and shard began a new epoch, and its reason why.
	Names []string

	// Deleted counts the entries that were removed, or marked by a soft purge.
	// Uncounted says that the store cannot tell how many were affected.
	Deleted   int
	Uncounted bool

	// Window is that of a soft purge.
	Window time.Duration

	// Incomplete says that the call failed, perhaps after doing a part.
	Incomplete bool
}

// Record is a change as the history has it.
type Record struct {
	Change

	// Omitted counts the names that a bulk change had beyond Names.
	Omitted int

	// At is when the call returned, by its caller's clock.
	At time.Time

	By, Reason string
}

// A batch is one item of the log: a header, then records. A number is a uvarint, a
// text has its length in front, and a list its count.
//
//	header: version byte, ID of 8 bytes, actor
//	record: kind byte, flags byte, time in µs, entries deleted, window in ms,
//	        names omitted, list of names, reason
const (
	formatVersion = 1

	flagIncomplete = 1
	flagUncounted  = 2

	// MaxText bounds an actor and a reason, in bytes. A longer one is cut.
	MaxText = 512
)

// appendHeader starts a batch. Its random ID makes it safe to send twice.
func appendHeader(batch []byte, id uint64, actor string) []byte {
	batch = binary.BigEndian.AppendUint64(append(batch, formatVersion), id)
	return wire.AppendString(batch, cut(actor))
}

// appendRecord keeps as many names as fit in nameBytes, and at least one.
func appendRecord(batch []byte, at time.Time, change Change, reason string, nameBytes int) []byte {
	var flags byte
	if change.Incomplete {
		flags |= flagIncomplete
	}
	if change.Uncounted {
		flags |= flagUncounted
	}
	kept := 0
	for _, name := range change.Names {
		if nameBytes -= 1 + len(name); nameBytes < 0 && kept > 0 {
			break
		}
		kept++
	}
	batch = append(batch, byte(change.Kind), flags)
	for _, n := range [...]int64{at.UnixMicro(), int64(change.Deleted), change.Window.Milliseconds(), int64(len(change.Names) - kept)} {
		batch = binary.AppendUvarint(batch, uint64(max(n, 0)))
	}
	batch = wire.AppendStrings(batch, change.Names[:kept])
	return wire.AppendString(batch, cut(reason))
}

// cut shortens text to MaxText without splitting a character.
func cut(text string) string {
	if len(text) <= MaxText {
		return text
	}
	return strings.ToValidUTF8(text[:MaxText], "")
}

// Decode returns the records of a batch, oldest first. ok is false for a batch
// that is damaged or of another version.
func Decode(batch string) (records []Record, ok bool) {
	in := wire.NewReader([]byte(batch))
	if in.Byte() != formatVersion {
		return nil, false
	}
	in.Uint64() // the ID
	by := in.Text()
	for in.More() {
		r := Record{By: by}
		r.Kind = Kind(in.Byte())
		flags := in.Byte()
		r.Incomplete, r.Uncounted = flags&flagIncomplete != 0, flags&flagUncounted != 0
		r.At = time.UnixMicro(int64(in.Uvarint()))
		r.Deleted = int(in.Uvarint())
		r.Window = time.Duration(in.Uvarint()) * time.Millisecond
		r.Omitted = int(in.Uvarint())
		r.Names, r.Reason = in.Texts(), in.Text()
		records = append(records, r)
	}
	if !in.OK() {
		return nil, false
	}
	return records, true
}
