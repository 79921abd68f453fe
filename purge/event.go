package purge

import (
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tagevict/tagevict/internal/limits"
)

const (
	maxType   = 128
	maxReason = 1024

	// fallbackType is the entity type of a tag that does not name one.
	fallbackType = "tag"
)

// Event says that an entity has changed. Its JSON form is what travels.
type Event struct {
	// Type is the kind of entity, such as "product": 1 to 128 bytes, without
	// control characters. It names the event's pub/sub channel.
	Type string

	// ID says which one: 1 to 1,024 bytes.
	ID string

	// Reason is a note for people, such as "price-updated", of at most 1,024
	// bytes.
	Reason string

	// Tags, if there are any, are purged instead of the tag "Type:ID". They
	// may be any bytes; the other fields must be UTF-8.
	Tags []string

	// SoftUntil, unless it is zero, makes the purge a soft one whose window ends
	// at this time. A subscriber that gets the event later, by its own clock, or
	// that cannot purge softly, purges hard.
	SoftUntil time.Time
}

// PurgeTags returns the tags that the event invalidates.
func (e Event) PurgeTags() []string {
	if len(e.Tags) == 0 {
		return []string{e.defaultTag()}
	}
	return slices.Clone(e.Tags)
}

func (e Event) defaultTag() string { return e.Type + ":" + e.ID }

func checkType(entityType string) error {
	if err := limits.Length("entity type", entityType, maxType); err != nil {
		return err
	}
	if !utf8.ValidString(entityType) || strings.ContainsFunc(entityType, unicode.IsControl) {
		return &limits.Error{What: "entity type", Limit: "UTF-8 without control characters", Got: limits.Quote(entityType)}
	}
	return nil
}

func (e Event) check() error {
	if err := checkType(e.Type); err != nil {
		return err
	}
	if err := limits.Length("entity ID", e.ID, limits.MaxTag); err != nil {
		return err
	}
	switch {
	case !utf8.ValidString(e.ID):
		return &limits.Error{What: "entity ID", Limit: "UTF-8", Got: limits.Quote(e.ID)}
	case len(e.Reason) > maxReason || !utf8.ValidString(e.Reason):
		return &limits.Error{What: "reason", Limit: fmt.Sprintf("at most %d bytes of UTF-8", maxReason), Got: limits.Quote(e.Reason)}
	case !fitsJSON(e.SoftUntil):
		return &limits.Error{What: "SoftUntil", Limit: "in the years 1 to 9999", Got: e.SoftUntil.String()}
	case len(e.Tags) > limits.MaxTags:
		return &limits.Error{What: "tags", Limit: fmt.Sprintf("at most %d in one event", limits.MaxTags), Got: fmt.Sprint(len(e.Tags))}
	case len(e.Tags) == 0 && len(e.Type)+1+len(e.ID) > limits.MaxTag:
		return limits.Tags(e.defaultTag())
	}
	return limits.Tags(e.Tags...)
}

// clipReason makes any text fit for Event.Reason. A long or garbled note is no
// reason to lose a purge.
func clipReason(text string) string { return strings.ToValidUTF8(text[:min(len(text), maxReason)], "") }

// eventsOf returns an event for each tag. "product:42" becomes the event of
// product 42, so that it reaches those who listen for products and know nothing
// of tags.
func eventsOf(tags []string) ([]Event, error) {
	if err := limits.Tags(tags...); err != nil {
		return nil, err
	}
	var events []Event
	for _, tag := range limits.Distinct(tags) {
		var event Event
		if event.Type, event.ID, _ = strings.Cut(tag, ":"); event.check() != nil {
			event = Event{Type: fallbackType, ID: strings.ToValidUTF8(tag, "?"), Tags: []string{tag}}
		}
		events = append(events, event)
	}
	return events, nil
}
