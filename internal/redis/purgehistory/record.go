// Package purgehistory keeps a namespace's history: who purged, deleted, cleared
// or bumped what, when and why. It is for operators; nothing that is served
// depends on it.
package purgehistory

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"strings"
	"time"
	"unicode/utf8"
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

func (k Kind) String() string {
	switch k {
	case Purge:
		return "purge"
	case SoftPurge:
		return "soft-purge"
	case Delete:
		return "delete"
	case Clear:
		return "clear"
	case Bump:
		return "bump"
	case Rollback:
		return "rollback"
	}
	return "unknown"
}

// Change is what one call did.
type Change struct {
	Kind Kind

	// Names are the tags of a purge, the keys of a delete or the scopes of a
	// bump. A clear has none, and nor has a bump of every counter.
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

// A batch is one item of the log: a header, then records. The format is in
// docs/storage-format.md.
const (
	formatVersion = 1
	idBytes       = 8

	flagIncomplete = 1
	flagUncounted  = 2

	// MaxText bounds an actor and a reason, in bytes. A longer one is cut.
	MaxText = 512
)

// appendHeader starts a batch. Its random ID makes it safe to send twice.
func appendHeader(batch []byte, actor string) []byte {
	batch = binary.BigEndian.AppendUint64(append(batch, formatVersion), rand.Uint64())
	return appendText(batch, cut(actor))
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
	for _, n := range [...]int64{at.UnixMicro(), int64(change.Deleted), change.Window.Milliseconds(), int64(len(change.Names) - kept), int64(kept)} {
		batch = binary.AppendUvarint(batch, uint64(max(n, 0)))
	}
	for _, name := range change.Names[:kept] {
		batch = appendText(batch, name)
	}
	return appendText(batch, cut(reason))
}

func appendText(batch []byte, text string) []byte {
	return append(binary.AppendUvarint(batch, uint64(len(text))), text...)
}

// cut shortens text to MaxText without splitting a character.
func cut(text string) string {
	if len(text) <= MaxText {
		return text
	}
	end := MaxText
	for end > MaxText-utf8.UTFMax && !utf8.RuneStart(text[end]) {
		end--
	}
	return text[:end]
}

// Decode returns the records of a batch, oldest first. ok is false for a batch
// that is damaged or of another version.
func Decode(batch string) (records []Record, ok bool) {
	d := decoder{rest: strings.NewReader(batch)}
	if d.byte() != formatVersion {
		return nil, false
	}
	d.take(idBytes)
	by := d.text()
	for d.rest.Len() > 0 && !d.failed {
		r := Record{By: by}
		r.Kind = Kind(d.byte())
		flags := d.byte()
		r.Incomplete, r.Uncounted = flags&flagIncomplete != 0, flags&flagUncounted != 0
		r.At = time.UnixMicro(d.number())
		r.Deleted = int(d.number())
		r.Window = time.Duration(d.number()) * time.Millisecond
		r.Omitted = int(d.number())
		for n := d.number(); n > 0 && !d.failed; n-- {
			r.Names = append(r.Names, d.text())
		}
		r.Reason = d.text()
		records = append(records, r)
	}
	if d.failed {
		return nil, false
	}
	return records, true
}

// decoder reads a batch's fields, and remembers whether any was cut short.
type decoder struct {
	rest   *strings.Reader
	failed bool
}

func (d *decoder) byte() byte {
	b, err := d.rest.ReadByte()
	d.failed = d.failed || err != nil
	return b
}

func (d *decoder) number() int64 {
	n, err := binary.ReadUvarint(d.rest)
	if d.failed = d.failed || err != nil || n > math.MaxInt64; d.failed {
		return 0
	}
	return int64(n)
}

func (d *decoder) text() string { return d.take(d.number()) }

func (d *decoder) take(n int64) string {
	if d.failed = d.failed || n > int64(d.rest.Len()); d.failed {
		return ""
	}
	text := make([]byte, n)
	_, _ = d.rest.Read(text) // the length was checked
	return string(text)
}
