package webhook_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/purge/webhook"
)

func TestRulesAreReadHoweverTheyWereSaved(t *testing.T) {
	const text = "\r\n{\"tables\": {\r\n\r\n\t\"cafés\": [\"café:{id}\"]}}\r\n\r\n"
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	for _, saved := range []string{text, "\ufeff" + text, utf16} {
		got, err := webhook.ReadRules(strings.NewReader(saved))
		if diff := cmp.Diff(webhook.Rules{"cafés": {"café:{id}"}}, got); err != nil || diff != "" {
			t.Errorf("%q: %v %s", saved, err, diff)
		}
	}
}

func TestMistakesInRulesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		``:                                "nothing where a JSON object should be",
		"{\"tables\":{\n\"a\":[\"x\"],}}": "line 2, column 11: not JSON",
		"{\"tables\":{\"caf\xe9\":[]}}":   "line 1, column 16: the text is not UTF-8",
		`{}`:                              `"tables" is missing`,
		`{"products":["product:{id}"]}`:   `unknown field "products"; the form is`,
		`{"version":2,"tables":{}}`:       "version must be 1",
		`{"tables":[]}`:                   `"tables" must be an object`,
		`{"tables":{"a":[],"a":["x"]}}`:   `"a" is given twice`,
		`{"tables":{"a":"x"}}`:            `table "a" must have a list of strings`,
		`{"tables":{"a":null}}`:           `table "a" must have a list of strings`,
		`{"tables":{"":[]}}`:              "name is empty",
		`{"tables":{"a":[""]}}`:           `template "" is empty`,
		`{"tables":{"a":["x:{}"]}}`:       "without a column",
		`{"tables":{"a":["x:id}"]}}`:      `table "a": template "x:id}" has a } without a {`,
		`{"tables":{"a":["x:{a:{b}"]}}`:   "has a { without a }",
	} {
		if _, err := webhook.ReadRules(strings.NewReader(text)); !errors.Is(err, tagevict.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
