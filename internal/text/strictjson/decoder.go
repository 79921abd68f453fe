package strictjson

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tagevict/tagevict/internal/limits"
)

// Decoder reads a value piece by piece. It is for input that is too large to
// hold, or to decode before its limits are checked.
//
// It is as strict as Unmarshal about the strings and fields that it decodes. Inside
// a value that it only hands on or passes over, a repeated member or half a
// surrogate pair changes no name, and is allowed.
//
// A fault in the input is an *Error. Any other error is the source's.
type Decoder struct {
	tokens *jsontext.Decoder

	// pending is the input that has been read from the source and lies after at,
	// which is offset bytes from the start.
	pending *bytes.Buffer
	at      Position
	offset  int64
}

// A Decoder makes these checks itself, on what it decodes.
var unchecked = []jsontext.Options{jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)}

// NewDecoder reads r, and holds at most maxValue bytes of it at a time. No string,
// and no value that is taken or passed over whole, can be longer.
func NewDecoder(r io.Reader, maxValue int) *Decoder {
	d := &Decoder{pending: new(bytes.Buffer), at: start}
	d.tokens = jsontext.NewDecoder(&recorder{r, d.pending, maxValue}, unchecked...)
	return d
}

// NewBytesDecoder reads data, without copying it.
func NewBytesDecoder(data []byte) *Decoder {
	return &Decoder{tokens: jsontext.NewDecoder(bytes.NewBuffer(data), unchecked...), pending: bytes.NewBuffer(data), at: start}
}

// recorder adds what it reads to a Decoder's pending input.
type recorder struct {
	source  io.Reader
	pending *bytes.Buffer
	most    int
}

func (r *recorder) Read(p []byte) (int, error) {
	room := r.most - r.pending.Len()
	if room == 0 {
		return 0, &limits.Error{What: "a single value", Limit: fmt.Sprintf("at most %d bytes", r.most), Got: "more"}
	}
	n, err := r.source.Read(p[:min(len(p), room)])
	r.pending.Write(p[:n])
	return n, err
}

// Peek returns the first byte of the next value, '0' for any number, or 0 if
// there is none.
func (d *Decoder) Peek() byte { return byte(d.tokens.PeekKind()) }

// Position returns the position of the next value.
func (d *Decoder) Position() Position {
	d.Peek()
	rest := d.from(d.tokens.InputOffset())
	n := d.pending.Len() - len(bytes.TrimLeft(rest, " \t\r\n,:"))
	if d.Peek() == 0 { // a stray comma may be the fault, so stop before it
		n = d.pending.Len() - len(rest)
	}
	d.at, d.offset = d.at.after(d.pending.Next(n)), d.offset+int64(n)
	return d.at
}

// from returns the pending input from an offset on.
func (d *Decoder) from(offset int64) []byte {
	return d.pending.Bytes()[min(max(offset-d.offset, 0), int64(d.pending.Len())):]
}

// fault turns an error of the library into an *Error, unless the source failed.
func (d *Decoder) fault(err error) error {
	if errors.Is(err, io.EOF) {
		return start.errorAt(ErrEmpty)
	}
	if limit, ok := errors.AsType[*limits.Error](err); ok {
		return d.at.errorAt(limit)
	}
	syntax, ok := errors.AsType[*jsontext.SyntacticError](err)
	if !ok {
		return err
	}
	rest := d.from(syntax.ByteOffset)
	return d.at.after(d.pending.Bytes()[:d.pending.Len()-len(rest)]).errorAt(syntaxCause(syntax, rest))
}

// Value returns the next value as it was written, valid until the next call.
func (d *Decoder) Value() (Value, error) {
	at := d.Position()
	value, err := d.tokens.ReadValue()
	if err != nil {
		return nil, d.fault(err)
	}
	if !utf8.Valid(value) {
		return nil, at.errorAt(ErrNotUTF8)
	}
	return value, nil
}

// Null passes over the next value if it is null.
func (d *Decoder) Null() bool {
	if d.Peek() != 'n' {
		return false
	}
	_, err := d.Value()
	return err == nil // else the next read meets the same fault
}

// Mismatch returns the error for the next value, which is not what it must be.
func (d *Decoder) Mismatch(what, want string) error {
	at, kind := d.Position(), d.tokens.PeekKind()
	if kind == '{' || kind == '[' {
		return at.Errorf("%s must be %s, got %s", what, want, kindName(kind))
	}
	value, err := d.Value()
	if err != nil {
		return err
	}
	return at.Errorf("%s must be %s, got %.80s", what, want, value)
}

// String reads a string. Here and below, what names the value in errors.
func (d *Decoder) String(what string) (string, error) {
	if d.Peek() != '"' {
		return "", d.Mismatch(what, "a string")
	}
	quoted, err := d.Value()
	if err != nil {
		return "", err
	}
	text, err := jsontext.AppendUnquote(make([]byte, 0, len(quoted)), quoted)
	if err != nil { // Value has ruled out every other cause
		return "", d.at.Errorf("%s has half a surrogate pair", what)
	}
	return string(text), nil
}

// Array calls element, which must read one value, for each element of an array.
func (d *Decoder) Array(what string, element func() error) error {
	return d.each(what, '[', ']', element)
}

// Members calls member, which must read one value, for each member of an object,
// repeated ones too.
func (d *Decoder) Members(what string, member func(name string, at Position) error) error {
	return d.each(what, '{', '}', func() error {
		at := d.Position()
		name, err := d.String("a name")
		if err != nil {
			return err
		}
		return member(name, at)
	})
}

// Fields reads an object with up to 64 known fields. It matches them in any letter
// case, refuses a repeated one, and calls field with the spelling in known. Other
// members are passed over, unless unknown returns an error for their name.
func (d *Decoder) Fields(what string, known []string, field, unknown func(name string) error) error {
	var seen uint64
	return d.Members(what, func(name string, at Position) error {
		i := slices.IndexFunc(known, func(field string) bool { return strings.EqualFold(field, name) })
		if i < 0 {
			if err := unknown(name); err != nil {
				return at.errorAt(err)
			}
			_, err := d.Value()
			return err
		}
		if seen&(1<<i) != 0 {
			return at.errorAt(repeated(name))
		}
		seen |= 1 << i
		return field(known[i])
	})
}

func (d *Decoder) each(what string, opening, closing byte, item func() error) error {
	if d.Peek() != opening {
		return d.Mismatch(what, kindName(jsontext.Kind(opening)))
	}
	if err := d.bracket(); err != nil {
		return err
	}
	for d.Peek() != closing {
		if err := item(); err != nil {
			return err
		}
	}
	return d.bracket()
}

func (d *Decoder) bracket() error {
	d.Position() // lets go of the input before it
	if _, err := d.tokens.ReadToken(); err != nil {
		return d.fault(err)
	}
	return nil
}

// End checks that the input ends after the value that was read.
func (d *Decoder) End() error {
	at := d.Position()
	switch _, err := d.tokens.ReadToken(); {
	case errors.Is(err, io.EOF):
		return nil
	case err != nil:
		return d.fault(err)
	}
	return at.Errorf("more follows the end of the JSON")
}
