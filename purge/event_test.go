package purge

import (
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestVersion1EventsAreReadAndWritten(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("../testdata/formats/v1/events.jsonl")
	check(t, err)
	lines := strings.Split(strings.TrimSpace(string(data)), "\n")
	for i, want := range []Event{
		{Type: "product", ID: "42", Reason: "price-updated"},
		{Type: "product", ID: "42", Reason: `moved "up"`, Tags: []string{"product:42", "category:7", "\xff"}},
	} {
		var got Event
		check(t, json.Unmarshal([]byte(lines[i]), &got))
		equal(t, "event", got, want)
		text, err := json.Marshal(want)
		check(t, err)
		equal(t, "text", string(text), lines[i])
	}
}

func TestVersion1KeysAreRead(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("../testdata/formats/v1/event-keys.json")
	check(t, err)
	var commands [][]string
	check(t, json.Unmarshal(data, &commands))
	server := testserver.Redis(t)
	s, target := newTestStream(t, server, StreamOptions{Name: "default"}), new(spy)
	for _, command := range commands {
		s.do(command...)
	}
	changes, err := newTestPubSub(t, server, 0).Changes(t.Context(), time.UnixMicro(1700000000000001))
	check(t, err)
	equal(t, "complete", changes.Complete, true)
	equal(t, "changes", changes.Events, []Event{{Type: "product", ID: "42"}, {Type: "order", ID: "7", Tags: []string{"home"}}})
	s.join(target)
	target.await(t, "product:42")
	equal(t, "calls", target.history(), []string{"product:42"})
}

func TestBareEventsAreRead(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]Event{
		`{"EntityType":"product","EntityId":"42","Reason":"price-updated"}`: {Type: "product", ID: "42", Reason: "price-updated"},
		`{"entityType":"Product","entityId":42,"reason":null,"Extra":{}}`:   {Type: "Product", ID: "42"},
		`{"ENTITYTYPE":"p","ENTITYID":-9223372036854775807,"tags":null}`:    {Type: "p", ID: "-9223372036854775807"},
		"\ufeff{\r\n \"EntityType\": \"p\",\r\n \"EntityId\": 1\r\n}\r\n":   {Type: "p", ID: "1"},
		`{"EntityType":"caf\u00E9","EntityId":"a\u002Bb","Tags":["x"]}`:     {Type: "café", ID: "a+b", Tags: []string{"x"}},
		`{"EntityType":"p","EntityId":1,"Reason":"` + long(2000) + `"}`:     {Type: "p", ID: "1", Reason: long(maxReason)},
	} {
		got, err := decodeEvent(text)
		check(t, err)
		equal(t, "event", got, want)
	}
}

func long(n int) string { return strings.Repeat("x", n) }

func TestMalformedEventsAreRefusedWithTheirCause(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		``:   "empty",
		`[]`: "must be an object, got an array",
		`{"EntityType":"p","EntityId":1,"tags":["a"],"Tags":["b"]}`: "given twice",
		`{"EntityType":"p","EntityId":"a\ud800"}`:                   "surrogate",
		`null`:                               "entity type",
		`{"EntityType":"p"}`:                 "entity ID",
		`{"EntityType":"p","EntityId":true}`: "must be a string or a number",
		`{"EntityType":"p","EntityId":1,"Tags":"x"}`:         "must be an array, got a string",
		`{"EntityType":"p","EntityId":1,"Tags":[""]}`:        "tag must be",
		`{"EntityType":"p\n","EntityId":1}`:                  "control characters",
		`{"Version":2,"EntityType":"p","EntityId":1}`:        "event version must be 1",
		"{\"EntityType\":\"p\",\"EntityId\":\"\xe9\"}":       "not UTF-8",
		`{"EntityType":"p","EntityId":"` + long(1023) + `"}`: "tag must be",
	} {
		if _, err := decodeEvent(text); !errors.Is(err, tagevict.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got %v, want %q", text, err, want)
		}
	}
}

// Any tag comes out of its event as it went in.
func FuzzTagsSurviveAsEvents(f *testing.F) {
	for _, tag := range []string{"product:42", "home", "a:b:c", ":x", "x:", "\n:1", "p:\xff", `p:"\`, long(200) + ":1", long(1024)} {
		f.Add(tag)
	}
	f.Fuzz(func(t *testing.T, tag string) {
		events, err := eventsOf([]string{tag})
		if tag == "" || len(tag) > 1024 {
			matches(t, err, tagevict.ErrInvalid)
			return
		}
		check(t, err)
		text, err := events[0].MarshalJSON()
		check(t, err)
		received, err := decodeEvent(string(text))
		check(t, err)
		equal(t, "tags", received.PurgeTags(), []string{tag})
		members := appendMembers(nil, received)
		recorded, _ := eventOf(members[len(members)-1])
		equal(t, "recorded", recorded, received)
	})
}

func decodeEvent(text string) (e Event, err error) {
	err = e.UnmarshalJSON([]byte(text))
	return e, err
}
