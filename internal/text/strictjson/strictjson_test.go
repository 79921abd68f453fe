package strictjson

import (
	"errors"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/tagevict/tagevict/internal/limits"
)

type request struct {
	Tags    []string         `json:"tags"`
	OldRow  map[string]Value `json:"old_row"`
	Version Value            `json:"version"`
	Count   int              `json:"count"`
}

func TestFieldsMatchInAnyCaseAndMapKeysDoNot(t *testing.T) {
	var got request
	err := Unmarshal([]byte(`{"TAGS":["\ud83d\ude00","�"],"oldrow":1,"Old_Row":{"id":1.0,"ID":null},"version":null}`), &got)
	want := request{Tags: []string{"😀", "\ufffd"}, OldRow: map[string]Value{"id": Value("1.0"), "ID": Value("null")}, Version: Value("null")}
	if diff := cmp.Diff(want, got); err != nil || diff != "" {
		t.Errorf("%v\n%s", err, diff)
	}
}

func TestFaultsAreRefusedWithTheirPosition(t *testing.T) {
	for text, want := range map[string]string{
		" \n":                            `line 1, column 1: the input is empty`,
		`{"tags":["a"],"tags":["b"]}`:    `line 1, column 15: "tags" is given twice`,
		`{"tags":["a"],"Tags":["b"]}`:    `line 1, column 15: "Tags" is given twice`,
		`{"tags":["a"],"t\u0061gs":[]}`:  `line 1, column 15: "tags" is given twice`,
		`{"old_row":{"id":1,"id":2}}`:    `line 1, column 20: "id" is given twice`,
		`{"tags":["a\ud800"]}`:           `line 1, column 12: \ud800 is half a surrogate pair`,
		`{"tags":["a\udc00\ud800"]}`:     `line 1, column 12: \udc00 is half a surrogate pair`,
		`{"old_row":{"id":"\ud800abc"}}`: `line 1, column 19: \ud800 is half a surrogate pair`,
		"{\r\n\"tags\":[\"é\xe9\"]}":     `line 2, column 11: the text is not UTF-8`,
		"{\"tags\":[\n":                  `line 2, column 1: the JSON is cut short`,
		"{\r“tags”:[]}":                  `line 2, column 1: not JSON: invalid character '“' at start of value`,
		`{} {}`:                          `line 1, column 4: not JSON: invalid character '{' after top-level value`,
		`[]`:                             `line 1, column 1: the JSON must be an object, got an array`,
		`{"tags":"a"}`:                   `line 1, column 9: "tags" must be an array, got a string`,
		`{"tags":["a",1]}`:               `line 1, column 14: an element of "tags" must be a string, got a number`,
		`{"count":1.5}`:                  `line 1, column 10: "count": invalid syntax`,
	} {
		err := Unmarshal([]byte(text), new(request))
		if !errors.Is(err, limits.ErrInvalid) || err.Error() != want {
			t.Errorf("%q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestUnmarshalKnownRefusesOtherMembers(t *testing.T) {
	err := UnmarshalKnown([]byte(`{"Tags":[],"tgas":[]}`), new(request))
	if want := `line 1, column 12: unknown field "tgas"`; !errors.Is(err, limits.ErrInvalid) || err.Error() != want {
		t.Errorf("got %v, want %s", err, want)
	}
}
