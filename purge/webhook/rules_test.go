package webhook_test

import (
	"errors"
	"log/slog"
	"net/http"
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
		``:                                "the input is empty",
		"{\"tables\":{\n\"a\":[\"x\"],}}": "line 2, column 10: not JSON",
		"{\"tables\":{\"caf\xe9\":[]}}":   "line 1, column 16: the text is not UTF-8",
		`{}`:                              `"tables" is missing`,
		`{"products":["product:{id}"]}`:   `unknown field "products"; the form is`,
		`{"version":2,"tables":{}}`:       "version must be 1",
		`{"tables":[]}`:                   `"tables" must be an object`,
		`{"tables":{"a":["x\ud800"]}}`:    "half a surrogate pair",
		`{"tables":{},"Tables":{}}`:       `"Tables" is given twice`,
		`{"tables":{"a":[],"a":["x"]}}`:   `"a" is given twice`,
		`{"tables":{"a":"x"}}`:            `"a" must be an array, got a string`,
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

func TestAnEndlessRulesFileIsRefused(t *testing.T) {
	if _, err := webhook.ReadRules(strings.NewReader(strings.Repeat(" ", 16<<20+1))); !errors.As(err, new(*tagevict.LimitError)) {
		t.Errorf("got %v", err)
	}
}

func TestLikelyMistakesInTemplatesGetAWarning(t *testing.T) {
	for template, want := range map[string]string{
		"product:${id}":   "a $ before a column",
		"product: {id}":   "a space at an end or beside a column",
		"product:{id} ":   "a space at an end or beside a column",
		"\u00a0home":      "a space at an end or beside a column",
		"product:{ id }":  "a space inside its braces",
		"on sale:{id}:$5": "",
	} {
		var log strings.Builder
		options := webhook.Options{Rules: webhook.Rules{"products": {template}}, Logger: slog.New(slog.NewTextHandler(&log, nil))}
		send(t, options, post(`{"tags":[]}`))
		if got := log.String(); !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("%q: the log has %q, want %q", template, got, want)
		}
	}
}

func TestARuleMatchesByPattern(t *testing.T) {
	rules := webhook.Rules{
		"products_*": {"partition"}, "*_low": {"low"}, "tenant_*.orders": {"order"}, "a*b*b": {"abb"}, "odd?[x]": {"odd"}, "*": {},
	}
	for table, want := range map[string]string{
		"products_low": "low partition", "products_": "partition", "products": "", "products_x.other": "",
		"tenant_7.orders": "order", "tenant_7.orders2": "", "orders": "",
		"abb": "abb", "axbxbxb": "abb", "ab": "", "odd?[x]": "odd", "odd1x": "",
	} {
		send(t, webhook.Options{Rules: rules}, post(change("INSERT", table, "{}", "null"))).expect(t, http.StatusOK, "", want)
	}
}
