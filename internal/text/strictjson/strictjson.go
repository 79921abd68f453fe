// Package strictjson reads JSON that names keys, tags or paths.
//
// encoding/json keeps only the last of two members with one name, and puts
// U+FFFD in the place of bytes that are not UTF-8 and of half a surrogate pair.
// Each would turn a name into another, or lose it, and the wrong tag would be
// purged. This package refuses all three, and says where the fault is.
package strictjson

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	jsonv1 "github.com/go-json-experiment/json/v1"
)

// Value is JSON text that is checked but not decoded. As a struct's field it is
// nil for a missing member, and "null" for a null one.
type Value = jsontext.Value

var (
	anyCase   = json.JoinOptions(json.MatchCaseInsensitiveNames(true), jsonv1.MatchCaseSensitiveDelimiter(true))
	knownOnly = json.JoinOptions(anyCase, json.RejectUnknownMembers(true))
)

// Unmarshal decodes data, which is one JSON value, into v. A struct's fields are
// matched in any letter case, so "tags" beside "Tags" counts as a repeated
// member; the keys of a map keep their case. Unknown members are checked and
// passed over. Every error is an *Error.
func Unmarshal[T any](data []byte, v *T) error { return unmarshal(data, v, anyCase) }

// UnmarshalKnown is Unmarshal, but refuses a member that a struct has no field for.
func UnmarshalKnown[T any](data []byte, v *T) error { return unmarshal(data, v, knownOnly) }

func unmarshal[T any](data []byte, v *T, options json.Options) error {
	if err := json.Unmarshal(data, v, options); err != nil {
		return explain(err, data)
	}
	return nil
}

// UnmarshalRead is Unmarshal of all of r, which it stops reading at a fault. A failure
// to read is no *Error.
func UnmarshalRead[T any](r io.Reader, v *T) error {
	var text bytes.Buffer // to find the fault's line in
	err := json.UnmarshalRead(io.TeeReader(r, &text), v, anyCase)
	if errors.As(err, new(*jsontext.SyntacticError)) || errors.As(err, new(*json.SemanticError)) {
		return explain(err, text.Bytes())
	}
	return err
}

// Func takes the place of a value that is too large to hold. It must read that value.
type Func func(*jsontext.Decoder) error

// UnmarshalJSONFrom calls f.
func (f Func) UnmarshalJSONFrom(decoder *jsontext.Decoder) error { return f(decoder) }

// Each decodes an array, or null, an element at a time.
func Each[T any](decoder *jsontext.Decoder, visit func(T) error) error {
	if decoder.PeekKind() != '[' {
		return json.UnmarshalDecode(decoder, new([]T))
	}
	_, err := decoder.ReadToken()
	for err == nil && decoder.PeekKind() != ']' {
		var element T
		if err = json.UnmarshalDecode(decoder, &element); err == nil {
			err = visit(element)
		}
	}
	if err == nil {
		_, err = decoder.ReadToken()
	}
	return err
}

// UnmarshalList is the UnmarshalJSONFrom of a list of up to most elements. It stops
// there, before millions of short ones have taken many times the memory of their text.
func UnmarshalList[T any](decoder *jsontext.Decoder, list *[]T, most int) error {
	return Each(decoder, func(element T) error {
		if len(*list) == most {
			return fmt.Errorf("there may be at most %d", most)
		}
		*list = append(*list, element)
		return nil
	})
}
