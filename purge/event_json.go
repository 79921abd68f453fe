package purge

import (
	"bytes"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/strictjson"
)

const (
	eventVersion = 1

	// maxEventBytes has room for the most tags of the greatest length.
	maxEventBytes = 16 << 20

	// oversized takes the place of an event's text that is over maxEventBytes.
	// consume.lua sends it too.
	oversized = "!"
)

var errOversized = &limits.Error{What: "event", Limit: "at most 16 MiB", Got: "more"}

// wireEvent is spelt as .NET's serializer expects by default. Reading ignores
// the case of the names.
type wireEvent struct {
	Version    int
	EntityType string
	EntityID   wireID `json:"EntityId"`
	Reason     string
	Tags       wireList[string] `json:",omitempty"`
	TagsBase64 wireList[[]byte] `json:",omitempty"` // tags that are not UTF-8
	SoftUntil  wireTime         `json:",omitzero"`  // a reader that does not know it purges hard
}

type wireList[T string | []byte] []T

func (l *wireList[T]) UnmarshalJSONFrom(decoder *jsontext.Decoder) error {
	return strictjson.UnmarshalList(decoder, (*[]T)(l), limits.MaxTags)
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
	return errors.New("it must be a string or a number")
}

// wireTime stays zero if it cannot be read. That makes a hard purge of an event
// which would otherwise be set aside, and lost.
type wireTime struct{ time.Time }

func (t *wireTime) UnmarshalJSON(data []byte) error {
	if t.Time.UnmarshalJSON(data) != nil || !fitsJSON(t.Time) {
		t.Time = time.Time{}
	}
	return nil
}

func fitsJSON(t time.Time) bool { return 1 <= t.UTC().Year() && t.UTC().Year() <= 9999 }

// MarshalJSON returns the event as it is published.
func (e Event) MarshalJSON() ([]byte, error) {
	if err := e.check(); err != nil {
		return nil, err
	}
	wire := wireEvent{Version: eventVersion, EntityType: e.Type, EntityID: wireID(e.ID), Reason: e.Reason, SoftUntil: wireTime{e.SoftUntil.UTC()}}
	for _, tag := range e.Tags {
		if utf8.ValidString(tag) {
			wire.Tags = append(wire.Tags, tag)
		} else {
			wire.TagsBase64 = append(wire.TagsBase64, []byte(tag))
		}
	}
	data, err := json.Marshal(wire)
	if len(data) > maxEventBytes {
		return nil, errOversized
	}
	return data, err
}

// UnmarshalJSON reads an event of this package's, or a bare one without a
// version, whose names may be in any letter case and whose ID may be a number.
// Its errors match tagevict.ErrInvalid.
func (e *Event) UnmarshalJSON(data []byte) error {
	if len(data) > maxEventBytes || string(data) == oversized {
		return errOversized
	}
	var wire wireEvent
	// .NET writes a byte-order mark by default.
	if err := strictjson.Unmarshal(bytes.TrimPrefix(data, []byte("\ufeff")), &wire); err != nil {
		return fmt.Errorf("read event: %w", err)
	}
	if wire.Version != 0 && wire.Version != eventVersion {
		return &limits.Error{What: "event version", Limit: fmt.Sprint(eventVersion), Got: fmt.Sprint(wire.Version)}
	}
	*e = Event{Type: wire.EntityType, ID: string(wire.EntityID), Reason: clipReason(wire.Reason), SoftUntil: wire.SoftUntil.Time}
	e.Tags = append(e.Tags, wire.Tags...)
	for _, tag := range wire.TagsBase64 {
		e.Tags = append(e.Tags, string(tag))
	}
	return e.check()
}
