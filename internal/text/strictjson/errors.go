package strictjson

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/tagevict/tagevict/internal/limits"
)

// Error reports malformed input. It matches limits.ErrInvalid.
type Error struct {
	Line, Column int // from 1; a column is a character
	Err          error
}

func (e *Error) Error() string { return fmt.Sprintf("line %d, column %d: %v", e.Line, e.Column, e.Err) }

// Unwrap returns the cause and limits.ErrInvalid.
func (e *Error) Unwrap() []error { return []error{e.Err, limits.ErrInvalid} }

// explain puts an error of the library in words for whoever wrote text.
func explain(err error, text []byte) error {
	if len(bytes.TrimSpace(text)) == 0 {
		return errorAfter(nil, errors.New("the input is empty"))
	}
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		at := min(int(syntax.ByteOffset), len(text))
		return errorAfter(text[:at], syntaxCause(syntax, text[at:]))
	}
	if semantic, ok := errors.AsType[*json.SemanticError](err); ok {
		return errorAfter(text[:min(int(semantic.ByteOffset), len(text))], semanticCause(semantic))
	}
	return errorAfter(nil, err)
}

// errorAfter returns an *Error at the end of text, whose lines end in LF, CRLF or CR.
func errorAfter(text []byte, cause error) error {
	ends := bytes.Count(text, []byte("\n")) + bytes.Count(text, []byte("\r")) - bytes.Count(text, []byte("\r\n"))
	lastLine := text[bytes.LastIndexAny(text, "\r\n")+1:]
	return &Error{Line: ends + 1, Column: utf8.RuneCount(lastLine) + 1, Err: cause}
}

func syntaxCause(err *jsontext.SyntacticError, rest []byte) error {
	switch r, size := utf8.DecodeRune(rest); {
	case errors.Is(err, jsontext.ErrDuplicateName):
		return fmt.Errorf("%s is given twice", limits.Quote(err.JSONPointer.LastToken()))
	case errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("the JSON is cut short")
	case r == utf8.RuneError && size == 1:
		return errors.New("the text is not UTF-8")
	case len(rest) >= 6 && strings.Contains(err.Err.Error(), "surrogate"): // the library exports no error for it
		return fmt.Errorf("%s is half a surrogate pair", rest[:6])
	}
	return fmt.Errorf("not JSON: %w", err.Err)
}

func semanticCause(err *json.SemanticError) error {
	what := subject(err.JSONPointer)
	switch {
	case errors.Is(err, json.ErrUnknownName):
		return fmt.Errorf("unknown field %s", what)
	case err.Err != nil && err.JSONPointer == "":
		return err.Err
	case err.Err != nil:
		return fmt.Errorf("%s: %w", what, err.Err)
	}
	return fmt.Errorf("%s must be %s, got %s", what, kindFor(err.GoType), kindName(err.JSONKind))
}

// subject names the value at p by the member that holds it.
func subject(p jsontext.Pointer) string {
	if p == "" {
		return "the JSON"
	}
	if name := p.LastToken(); name == "" || strings.Trim(name, "0123456789") != "" {
		return limits.Quote(name)
	}
	return "an element of " + subject(p.Parent())
}

// kindFor says what JSON a Go type takes.
func kindFor(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Struct, reflect.Map:
		return "an object"
	case reflect.Slice, reflect.Array:
		if t.Elem().Kind() == reflect.Uint8 {
			return "a string in base64"
		}
		return "an array"
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	default:
		return "a number"
	}
}

func kindName(kind jsontext.Kind) string {
	switch kind {
	case '{':
		return "an object"
	case '[':
		return "an array"
	case '"':
		return "a string"
	case '0':
		return "a number"
	default:
		return kind.String()
	}
}
