package purge

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/tagevict/tagevict/internal/limits"
)

const eventVersion = 1

// wireEvent is spelt as .NET's serializer expects by default. Reading ignores
// the case of the names.
type wireEvent struct {
	Version    int
	EntityType string
	EntityID   wireID `json:"EntityId"`
	Reason     string
	Tags       []string `json:",omitempty"`
	TagsBase64 [][]byte `json:",omitempty"` // tags that are not UTF-8
}

// wireID keeps the digits of a numeric ID as they were written.
type wireID string

func (id *wireID) UnmarshalJSON(data []byte) error {
	switch c := data[0]; {
	case c == '-' || '0' <= c && c <= '9':
		*id = wireID(data)
		return nil
	case c == '"' || c == 'n':
		return json.Unmarshal(data, (*string)(id))
	}
	return errors.New("EntityId must be a string or a number")
}

// The usual event has no tags and nothing to escape. It is these pieces with the
// type, ID and reason between them, and needs no reflection either way.
const (
	beforeType   = `{"Version":1,"EntityType":"`
	beforeID     = `","EntityId":"`
	beforeReason = `","Reason":"`
	afterReason  = `"}`
)

func (e Event) plain() bool {
	for _, text := range [...]string{e.Type, e.ID, e.Reason} {
		for i := range len(text) {
			if c := text[i]; c < ' ' || c == '"' || c == '\\' {
				return false
			}
		}
	}
	return len(e.Tags) == 0
}

// MarshalJSON returns the event as it is published.
func (e Event) MarshalJSON() ([]byte, error) {
	text, err := e.encode()
	return []byte(text), err
}

// UnmarshalJSON reads an event of this package's, or a bare one without a
// version, whose names may be in any letter case and whose ID may be a number.
// Its errors match tagevict.ErrInvalid.
func (e *Event) UnmarshalJSON(data []byte) error {
	event, err := decodeEvent(string(data))
	if err == nil {
		*e = event
	}
	return err
}

func (e Event) encode() (string, error) {
	if err := e.check(); err != nil {
		return "", err
	}
	if e.plain() {
		return beforeType + e.Type + beforeID + e.ID + beforeReason + e.Reason + afterReason, nil
	}
	wire := wireEvent{Version: eventVersion, EntityType: e.Type, EntityID: wireID(e.ID), Reason: e.Reason}
	for _, tag := range e.Tags {
		if utf8.ValidString(tag) {
			wire.Tags = append(wire.Tags, tag)
		} else {
			wire.TagsBase64 = append(wire.TagsBase64, []byte(tag))
		}
	}
	data, err := json.Marshal(wire)
	return string(data), err
}

// encodeAll refuses all events if one is invalid.
func encodeAll(events []Event) ([]string, error) {
	texts := make([]string, len(events))
	for i, event := range events {
		var err error
		if texts[i], err = event.encode(); err != nil {
			return nil, err
		}
	}
	return texts, nil
}

func decodeEvent(text string) (Event, error) {
	if event, ok := decodePlain(text); ok && event.check() == nil {
		return event, nil
	}
	return decodeJSON(text)
}

func decodePlain(text string) (e Event, ok bool) {
	rest, ok1 := strings.CutPrefix(text, beforeType)
	rest, ok2 := strings.CutSuffix(rest, afterReason)
	e.Type, rest, _ = strings.Cut(rest, beforeID)
	e.ID, e.Reason, ok = strings.Cut(rest, beforeReason)
	return e, ok && ok1 && ok2 && e.plain()
}

func decodeJSON(text string) (Event, error) {
	// encoding/json would put U+FFFD in place of such bytes, and the wrong tag
	// would be purged.
	if !utf8.ValidString(text) {
		return Event{}, invalid("event is not UTF-8")
	}
	var wire wireEvent
	if err := json.Unmarshal([]byte(strings.TrimPrefix(text, "\ufeff")), &wire); err != nil {
		var mistyped *json.UnmarshalTypeError
		if errors.As(err, &mistyped) {
			return Event{}, invalid("%s cannot be a JSON %s", cmp.Or(mistyped.Field, "an event"), mistyped.Value)
		}
		return Event{}, invalid("event is not readable JSON: %v", err)
	}
	if wire.Version != 0 && wire.Version != eventVersion {
		return Event{}, &limits.Error{What: "event version", Limit: fmt.Sprint(eventVersion), Got: fmt.Sprint(wire.Version)}
	}
	event := Event{Type: wire.EntityType, ID: string(wire.EntityID), Reason: wire.Reason}
	event.Tags = append(event.Tags, wire.Tags...)
	for _, tag := range wire.TagsBase64 {
		event.Tags = append(event.Tags, string(tag))
	}
	// Another service's long note is no reason to keep a stale entry.
	if len(event.Reason) > maxReason {
		event.Reason = strings.ToValidUTF8(event.Reason[:maxReason], "")
	}
	return event, event.check()
}
