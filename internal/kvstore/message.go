package kvstore

import "github.com/tagevict/tagevict"

const (
	kindKeys      = 'k'
	kindTags      = 't'
	kindAll       = '*'
	kindHeartbeat = 'h'
)

// mostNamed bounds a message. A change of more names is announced as a change
// of everything.
const mostNamed = 1000

// message is a notice, of keys or of tags, or a heartbeat.
type message struct {
	origin uint64
	notice tagevict.Notice

	// beat is not 0 in a heartbeat. It means something to the origin only.
	beat uint64
}

func (m message) encode() []byte {
	w := newWriter(64)
	w.u64(m.origin)
	kind, names := uint8(kindKeys), m.notice.Keys
	if len(m.notice.Tags) > 0 {
		kind, names = kindTags, m.notice.Tags
	}
	switch {
	case m.beat != 0:
		w.u8(kindHeartbeat)
		w.u64(m.beat)
	case m.notice.All || len(names) > mostNamed:
		w.u8(kindAll)
	default:
		w.u8(kind)
		for _, name := range names {
			w.text(name)
		}
	}
	return w
}

// decodeMessage takes what it cannot read for a stranger's change of
// everything.
func decodeMessage(data []byte) message {
	in := newReader(data)
	m := message{origin: in.u64()}
	switch kind := in.u8(); kind {
	case kindHeartbeat:
		m.beat = in.u64()
	case kindKeys:
		for in.more() {
			m.notice.Keys = append(m.notice.Keys, in.text())
		}
	case kindTags:
		for in.more() {
			m.notice.Tags = append(m.notice.Tags, in.text())
		}
	default:
		m.notice.All = true
	}
	if !in.done() {
		return message{notice: tagevict.Notice{All: true}}
	}
	return m
}
