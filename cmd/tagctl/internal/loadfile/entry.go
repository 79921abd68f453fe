package loadfile

import (
	"cmp"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/strictjson"
)

// maxListedTags bounds a line's tags before repeats are removed.
const maxListedTags = 10 * limits.MaxTags

// entryLine is one line. A field that it lacks is a fault, because a misspelt "tags"
// would store an entry that no purge removes.
type entryLine struct {
	Key    *string `json:"key"`
	Value  text    `json:"value"`
	Base64 *[]byte `json:"value_base64"`
	Tags   tagList `json:"tags"`
	TTL    *text   `json:"ttl"` // a number gets ParseTTL's advice
}

// text is a string's text, and any other value as it was written. It is nil only
// if the value is missing.
type text []byte

func (t *text) UnmarshalJSONFrom(decoder *jsontext.Decoder) error {
	if decoder.PeekKind() != '"' {
		return json.UnmarshalDecode(decoder, (*jsontext.Value)(t), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	}
	token, err := decoder.ReadToken()
	if err == nil {
		*t = append(text{}, token.String()...)
	}
	return err
}

type tagList []string

func (l *tagList) UnmarshalJSONFrom(decoder *jsontext.Decoder) error {
	return strictjson.UnmarshalList(decoder, (*[]string)(l), maxListedTags)
}

// parseEntry refuses what it would have to guess at.
func parseEntry(data []byte) (entry tagevict.Entry, err error) {
	var line entryLine
	switch fault, _ := errors.AsType[*strictjson.Error](strictjson.UnmarshalKnown(data, &line)); {
	case !utf8.Valid(data):
		return entry, errors.New(`it is not UTF-8 text, or is cut short; save the file as UTF-8, and put binary values in "value_base64"`)
	case fault != nil:
		return entry, fmt.Errorf(`column %d: %w; a line is one object, such as {"key":"k","value":"v","tags":["t"],"ttl":"10m"}`, fault.Column, fault.Err)
	case line.Key == nil:
		return entry, errors.New(`"key" is missing`)
	case line.Value == nil && line.Base64 == nil:
		return entry, errors.New(`"value" is missing`)
	case line.Value != nil && line.Base64 != nil:
		return entry, errors.New(`it has both "value" and "value_base64"`)
	case line.Base64 != nil:
		line.Value = *line.Base64
	}
	entry.Key, entry.Value = *line.Key, line.Value
	if entry.Tags, err = limits.EntryTags(line.Tags); err == nil && line.TTL != nil {
		entry.TTL, err = ParseTTL(string(*line.TTL))
	}
	return entry, cmp.Or(err, limits.Keys(entry.Key), limits.Value(len(entry.Value), limits.DefaultMaxValue))
}
