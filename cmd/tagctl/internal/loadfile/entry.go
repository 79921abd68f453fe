package loadfile

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
)

// record is one line, with its fields still in JSON.
type record struct {
	Key         field `json:"key"`
	Value       field `json:"value"`
	ValueBase64 field `json:"value_base64"`
	Tags        field `json:"tags"`
	TTL         field `json:"ttl"`
}

// field tells a missing field from null, and notices a repeated one.
type field struct {
	raw      []byte
	repeated bool
}

func (f *field) UnmarshalJSON(raw []byte) error {
	f.raw, f.repeated = bytes.Clone(raw), f.raw != nil
	return nil
}

func (f *field) absent() bool { return f.raw == nil || string(f.raw) == "null" }

// parseEntry refuses what it would have to guess at. An unknown field is a
// fault because a misspelt "tags" would store an entry that no purge removes.
func parseEntry(line []byte) (entry tagevict.Entry, err error) {
	r, err := decode(line)
	if err != nil {
		return entry, err
	}
	if r.Key.repeated || r.Value.repeated || r.ValueBase64.repeated || r.Tags.repeated || r.TTL.repeated {
		return entry, errors.New("a field appears twice")
	}
	if r.Key.raw == nil {
		return entry, errors.New(`"key" is missing`)
	}
	if entry.Key, err = text(`"key"`, r.Key.raw); err != nil {
		return entry, err
	}
	if entry.Value, err = r.value(); err != nil {
		return entry, err
	}
	if entry.Tags, err = r.tags(); err != nil {
		return entry, err
	}
	if !r.TTL.absent() {
		ttl := string(r.TTL.raw) // a number gets ParseTTL's advice
		_ = json.Unmarshal(r.TTL.raw, &ttl)
		if entry.TTL, err = ParseTTL(ttl); err != nil {
			return entry, err
		}
	}
	return entry, cmp.Or(limits.Keys(entry.Key), limits.Value(len(entry.Value), limits.DefaultMaxValue))
}

func decode(line []byte) (r record, err error) {
	switch {
	case bytes.HasPrefix(line, []byte("\x1f\x8b")):
		return r, errors.New("the input is compressed; pipe it through gunzip")
	case !utf8.Valid(line):
		return r, errors.New(`it is not UTF-8; save the file as UTF-8, and put binary values in "value_base64"`)
	case line[0] == '[':
		return r, errors.New("it starts a JSON array, but each line must be one object; convert with: jq -c '.[]'")
	case line[0] != '{':
		return r, fmt.Errorf(`it must be an object such as {"key":"k","value":"v","tags":["t"]}, got %s`, limits.Quote(string(line)))
	}
	decoder := json.NewDecoder(bytes.NewReader(line))
	decoder.DisallowUnknownFields()
	var syntax *json.SyntaxError
	switch err := decoder.Decode(&r); {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return r, errors.New("the object does not end on this line; the file is cut short, or needs 'jq -c .' first")
	case errors.As(err, &syntax):
		return r, fmt.Errorf("%w at byte %d", err, syntax.Offset)
	case err != nil:
		return r, fmt.Errorf("%.100s; the fields are key, value, value_base64, tags and ttl", strings.TrimPrefix(err.Error(), "json: "))
	}
	if rest := line[decoder.InputOffset():]; len(rest) > 0 {
		return r, fmt.Errorf("%s follows the object; each line must be one object", limits.Quote(string(rest)))
	}
	return r, nil
}

func (r *record) value() ([]byte, error) {
	switch {
	case r.Value.raw != nil && !r.ValueBase64.absent():
		return nil, errors.New(`it has both "value" and "value_base64"`)
	case !r.ValueBase64.absent():
		encoded, err := text(`"value_base64"`, r.ValueBase64.raw)
		if err != nil {
			return nil, err
		}
		value, err := base64.StdEncoding.DecodeString(encoded)
		if err != nil {
			return nil, fmt.Errorf(`"value_base64": %w`, err)
		}
		return value, nil
	case r.Value.raw == nil:
		return nil, errors.New(`"value" is missing`)
	case r.Value.raw[0] == '"':
		value, err := text(`"value"`, r.Value.raw)
		return []byte(value), err
	}
	return r.Value.raw, nil
}

func (r *record) tags() ([]string, error) {
	if r.Tags.absent() {
		return nil, nil
	}
	var elements []json.RawMessage
	if json.Unmarshal(r.Tags.raw, &elements) != nil {
		return nil, fmt.Errorf(`"tags" must be an array of strings, got %.80s`, r.Tags.raw)
	}
	tags := make([]string, len(elements))
	for i, element := range elements {
		var err error
		if tags[i], err = text("a tag", element); err != nil {
			return nil, err
		}
	}
	return limits.EntryTags(tags)
}

// escapes matches each escape of a JSON string, with a lone surrogate as its group.
var escapes = regexp.MustCompile(`\\(?:u[dD][89abAB]..\\u[dD][c-fC-F]..|(u[dD][89a-fA-F]..)|.)`)

// text decodes a valid JSON value that must be a string.
func text(what string, raw []byte) (s string, err error) {
	if raw[0] != '"' {
		return "", fmt.Errorf("%s must be a string, got %.80s", what, raw)
	}
	if bytes.IndexByte(raw, '\\') < 0 {
		return string(raw[1 : len(raw)-1]), nil
	}
	err = json.Unmarshal(raw, &s)
	// encoding/json silently puts U+FFFD in the place of half a surrogate pair.
	for suspect := strings.ContainsRune(s, utf8.RuneError); suspect; {
		match := escapes.FindSubmatchIndex(raw)
		if match == nil {
			break
		}
		if match[2] >= 0 {
			return "", fmt.Errorf("%s has %s, which is half a surrogate pair", what, raw[match[0]:match[1]])
		}
		raw = raw[match[1]:]
	}
	return s, err
}
