package loadfile

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/strictjson"
)

// maxListedTags bounds a line's tags before repeats are removed.
const maxListedTags = 10 * limits.MaxTags

var entryFields = []string{"key", "value", "value_base64", "tags", "ttl"}

// entryReader reads one line.
type entryReader struct {
	*strictjson.Decoder
	entry  tagevict.Entry
	hasKey bool
	values int // how many of "value" and "value_base64" it has
}

// parseEntry refuses what it would have to guess at.
func parseEntry(line []byte) (tagevict.Entry, error) {
	if err := checkLine(line); err != nil {
		return tagevict.Entry{}, err
	}
	r := entryReader{Decoder: strictjson.NewBytesDecoder(line)}
	err := r.Fields("a line", entryFields, r.field, unknownField)
	if err == nil {
		err = r.End()
	}
	fault, _ := errors.AsType[*strictjson.Error](err)
	switch {
	case errors.Is(err, strictjson.ErrCutShort):
		err = errors.New("the object does not end on this line; the file is cut short, or needs 'jq -c .' first")
	case errors.Is(err, strictjson.ErrUnknownMember):
		err = fault.Err
	case fault != nil:
		err = fmt.Errorf("column %d: %w", fault.Column, fault.Err)
	case err != nil:
	case !r.hasKey:
		err = errors.New(`"key" is missing`)
	case r.values == 0:
		err = errors.New(`"value" is missing`)
	case r.values > 1:
		err = errors.New(`it has both "value" and "value_base64"`)
	default:
		err = cmp.Or(limits.Keys(r.entry.Key), limits.Value(len(r.entry.Value), limits.DefaultMaxValue))
	}
	return r.entry, err
}

// checkLine has advice for a file that is not JSON Lines at all.
func checkLine(line []byte) error {
	switch {
	case !utf8.Valid(line), bytes.IndexByte(line, 0) >= 0:
		return errors.New(`it is not UTF-8 text, or is cut short; save the file as UTF-8, and put binary values in "value_base64"`)
	case bytes.HasPrefix(line, []byte(byteOrderMark)):
		return errInnerMark
	case line[0] == '[':
		return errors.New("it starts a JSON array, but each line must be one object; convert with: jq -c '.[]'")
	case line[0] != '{':
		return fmt.Errorf(`it must be an object such as {"key":"k","value":"v","tags":["t"]}, got %s`, limits.Quote(string(line)))
	}
	return nil
}

// unknownField is a fault because a misspelt "tags" would store an entry that no
// purge removes.
func unknownField(name string) error {
	return fmt.Errorf("%w %s; the fields are key, value, value_base64, tags and ttl", strictjson.ErrUnknownMember, limits.Quote(name))
}

func (r *entryReader) field(name string) (err error) {
	switch {
	case name == "key":
		r.hasKey = true
		r.entry.Key, err = r.String(`"key"`)
	case name == "value":
		r.values++
		r.entry.Value, err = r.value()
	case r.Null(): // the other fields are optional
	case name == "value_base64":
		r.values++
		r.entry.Value, err = r.binaryValue()
	case name == "tags":
		r.entry.Tags, err = r.tags()
	case name == "ttl":
		r.entry.TTL, err = r.ttl()
	}
	return err
}

// value returns a string's text, and any other value as it was written.
func (r *entryReader) value() ([]byte, error) {
	if r.Peek() == '"' {
		text, err := r.String(`"value"`)
		return []byte(text), err
	}
	value, err := r.Value()
	return bytes.Clone(value), err
}

func (r *entryReader) binaryValue() ([]byte, error) {
	encoded, err := r.String(`"value_base64"`)
	if err != nil {
		return nil, err
	}
	value, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil {
		return nil, fmt.Errorf(`"value_base64": %w`, err)
	}
	return value, nil
}

func (r *entryReader) tags() ([]string, error) {
	var tags []string
	err := r.Array(`"tags"`, func() error {
		if len(tags) == maxListedTags {
			return fmt.Errorf(`"tags" must list at most %d, of which %d may be distinct`, maxListedTags, limits.MaxTags)
		}
		tag, err := r.String("a tag")
		tags = append(tags, tag)
		return err
	})
	if err != nil {
		return nil, err
	}
	return limits.EntryTags(tags)
}

func (r *entryReader) ttl() (time.Duration, error) {
	text, err := r.value() // a number gets ParseTTL's advice
	if err != nil {
		return 0, err
	}
	return ParseTTL(string(text))
}
