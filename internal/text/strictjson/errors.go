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

// Causes of an Error that a caller may have its own advice for.
var (
	ErrEmpty         = errors.New("the input is empty")
	ErrCutShort      = errors.New("the JSON is cut short")
	ErrNotUTF8       = errors.New("the text is not UTF-8")
	ErrUnknownMember = errors.New("unknown field")
)

// Error reports malformed input. It matches limits.ErrInvalid.
type Error struct {
	Line, Column int // from 1; a column is a character
	Err          error
}

func (e *Error) Error() string { return fmt.Sprintf("line %d, column %d: %v", e.Line, e.Column, e.Err) }

// Unwrap returns the cause and limits.ErrInvalid.
func (e *Error) Unwrap() []error { return []error{e.Err, limits.ErrInvalid} }

// Position is a place in text whose lines end in LF, CRLF or CR.
type Position struct{ line, column int }

var start = Position{1, 1}

// after returns the position at the end of text, which begins at p.
func (p Position) after(text []byte) Position {
	if end := bytes.LastIndexAny(text, "\r\n"); end >= 0 {
		ends := bytes.Count(text, []byte("\n")) + bytes.Count(text, []byte("\r")) - bytes.Count(text, []byte("\r\n"))
		p, text = Position{p.line + ends, 1}, text[end+1:]
	}
	p.column += utf8.RuneCount(text)
	return p
}

func (p Position) errorAt(cause error) error { return &Error{p.line, p.column, cause} }

// Errorf returns an *Error for this position.
func (p Position) Errorf(format string, args ...any) error {
	return p.errorAt(fmt.Errorf(format, args...))
}

// explain returns the offset of one of the library's errors, and its cause in
// words for whoever wrote the input. from returns the input from an offset on.
func explain(err error, from func(offset int64) []byte) (int64, error) {
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return syntax.ByteOffset, syntaxCause(syntax, from(syntax.ByteOffset))
	}
	if semantic, ok := errors.AsType[*json.SemanticError](err); ok {
		return semantic.ByteOffset, semanticCause(semantic)
	}
	return 0, err
}

func syntaxCause(err *jsontext.SyntacticError, rest []byte) error {
	switch r, size := utf8.DecodeRune(rest); {
	case errors.Is(err, jsontext.ErrDuplicateName):
		return repeated(err.JSONPointer.LastToken())
	case errors.Is(err, io.ErrUnexpectedEOF):
		return ErrCutShort
	case r == utf8.RuneError && size == 1:
		return ErrNotUTF8
	case len(rest) >= 6 && strings.Contains(err.Err.Error(), "surrogate"): // the library exports no error for it
		return fmt.Errorf("%s is half a surrogate pair", rest[:6])
	}
	return fmt.Errorf("not JSON: %w", err.Err)
}

func repeated(name string) error { return fmt.Errorf("%s is given twice", limits.Quote(name)) }

func semanticCause(err *json.SemanticError) error {
	what := subject(err.JSONPointer)
	switch {
	case errors.Is(err, json.ErrUnknownName):
		return fmt.Errorf("%w %s", ErrUnknownMember, what)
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
