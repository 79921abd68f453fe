package webhook

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
)

// body is either kind of request. Fields that it does not know are ignored,
// since senders add their own.
type body struct {
	Version json.RawMessage `json:"version"`
	Tags    []string        `json:"tags"`

	Type      string `json:"type"`
	Schema    string `json:"schema"`
	Table     string `json:"table"`
	Record    row    `json:"record"`
	OldRecord row    `json:"old_record"`
}

// skipFunc hears of a column that made a tag too long.
type skipFunc func(table, template, column string)

// tagsOfBody returns the distinct, valid tags that a request asks for.
func (s ruleSet) tagsOfBody(data []byte, skip skipFunc) ([]string, error) {
	b, err := readBody(data)
	if err != nil {
		return nil, err
	}
	tags := b.Tags
	if b.Table != "" || b.Record != nil || b.OldRecord != nil {
		more, err := s.tagsOfChange(b, skip)
		if err != nil {
			return nil, err
		}
		tags = append(tags, more...)
	} else if tags == nil {
		return nil, invalid(`the body needs "tags", or the "type", "table" and "record" of a row change`)
	}
	return limits.Distinct(tags), limits.Tags(tags...)
}

func readBody(data []byte) (b body, err error) {
	if data, err = readJSON(bytes.NewReader(data)); err != nil {
		return b, err
	}
	if err := eachMember(data, func(string, json.RawMessage) error { return nil }); err != nil {
		return b, err
	}
	var mistyped *json.UnmarshalTypeError
	if err := json.Unmarshal(data, &b); errors.As(err, &mistyped) {
		want := "a string"
		switch mistyped.Field {
		case "tags":
			want = "a list of strings"
		case "record", "old_record":
			want = "an object or null"
		}
		return b, invalid("%q must be %s, but has a JSON %s", mistyped.Field, want, mistyped.Value)
	} else if err != nil {
		return b, invalid("%v", err)
	}
	if b.Version != nil {
		return b, checkVersion(b.Version)
	}
	return b, nil
}

func (s ruleSet) tagsOfChange(b body, skip skipFunc) ([]string, error) {
	switch kind := strings.ToUpper(b.Type); {
	case kind != "INSERT" && kind != "UPDATE" && kind != "DELETE":
		return nil, invalid(`"type" must be INSERT, UPDATE or DELETE, got %s`, limits.Quote(b.Type))
	case b.Table == "":
		return nil, invalid(`"table" is missing`)
	case kind != "DELETE" && b.Record == nil:
		return nil, invalid(`an %s needs "record"`, kind)
	case kind == "DELETE" && b.OldRecord == nil:
		return nil, invalid(`a DELETE needs "old_record"`)
	}
	templates, err := s.templates(b.Schema, b.Table)
	if err != nil {
		return nil, err
	}
	var tags []string
	for _, side := range []struct {
		name string
		row  row
	}{{"record", b.Record}, {"old_record", b.OldRecord}} {
		if side.row == nil {
			continue
		}
		for _, t := range templates {
			more, overlong, err := t.expand(side.row)
			if err != nil {
				return nil, invalid("table %s, template %s: %s %v", limits.Quote(b.Table), limits.Quote(t.source), side.name, err)
			}
			if overlong != "" {
				skip(b.Table, t.source, overlong)
			}
			tags = append(tags, more...)
		}
	}
	// A template of one column can come out empty, and no entry has that tag.
	return slices.DeleteFunc(tags, func(tag string) bool { return tag == "" }), nil
}
