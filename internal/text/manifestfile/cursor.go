package manifestfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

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

// cursor walks over JSON that encoding/json has found valid. It exists because
// that package cannot say where a value is that is well-formed but wrong.
type cursor struct {
	data []byte
	at   int
}

func newCursor(data []byte) (*cursor, error) {
	c := &cursor{data: data}
	for at := 0; at < len(data); {
		r, size := utf8.DecodeRune(data[at:])
		if r == utf8.RuneError && size == 1 {
			return nil, c.errorf(at, "byte %#x is not UTF-8; save the file as UTF-8", data[at])
		}
		at += size
	}
	var syntax *json.SyntaxError
	switch {
	case len(bytes.TrimSpace(data)) == 0:
		return nil, c.errorf(0, "the input is empty")
	case !errors.As(json.Unmarshal(data, &struct{}{}), &syntax):
		return c, nil
	case syntax.Error() == "unexpected end of JSON input":
		return nil, c.errorf(len(data), "%w", syntax)
	}
	at := int(syntax.Offset) - 1
	if r, _ := utf8.DecodeRune(data[at:]); r >= utf8.RuneSelf {
		return nil, c.errorf(at, "invalid character %q", r) // the package would quote only its first byte
	}
	return nil, c.errorf(at, "%w", syntax)
}

func (c *cursor) errorf(at int, format string, args ...any) error {
	before := c.data[:at]
	breaks := bytes.Count(before, []byte("\n")) + bytes.Count(before, []byte("\r")) - bytes.Count(before, []byte("\r\n"))
	line := before[bytes.LastIndexAny(before, "\r\n")+1:]
	return &Error{Line: breaks + 1, Column: utf8.RuneCount(line) + 1, Err: fmt.Errorf(format, args...)}
}

// peek moves to the next value, name or closing bracket and returns its first
// byte.
func (c *cursor) peek() byte {
	for ; ; c.at++ {
		switch b := c.data[c.at]; b {
		case ' ', '\t', '\r', '\n', ',', ':':
		default:
			return b
		}
	}
}

// value passes over the next value and returns its text.
func (c *cursor) value() []byte {
	c.peek()
	start := c.at
	for depth := 0; ; {
		switch c.peek() {
		case '{', '[':
			depth++
			c.at++
		case '}', ']':
			depth--
			c.at++
		case '"':
			for c.at++; c.data[c.at] != '"'; c.at++ {
				if c.data[c.at] == '\\' {
					c.at++
				}
			}
			c.at++
		default:
			for c.at < len(c.data) && bytes.IndexByte([]byte(" \t\r\n,]}"), c.data[c.at]) < 0 {
				c.at++
			}
		}
		if depth == 0 {
			return c.data[start:c.at]
		}
	}
}

// mismatch is the error for the next value, which is not what it must be.
func (c *cursor) mismatch(what, want string) error {
	c.peek()
	at := c.at
	got := string(c.value())
	switch {
	case got[0] == '{':
		got = "an object"
	case got[0] == '[':
		got = "an array"
	case len(got) > 40:
		got = fmt.Sprintf("%.40s...", got)
	}
	return c.errorf(at, "%s must be %s, got %s", what, want, got)
}

func (c *cursor) text(what string) (text string, err error) {
	if c.peek() != '"' {
		return "", c.mismatch(what, "a string")
	}
	raw := c.value()
	if bytes.IndexByte(raw, '\\') < 0 {
		return string(raw[1 : len(raw)-1]), nil
	}
	err = json.Unmarshal(raw, &text)
	return text, err
}

// null passes over the next value if it is null.
func (c *cursor) null() bool { return c.peek() == 'n' && len(c.value()) > 0 }

// array calls element, which must take one value, for each of them.
func (c *cursor) array(what string, element func() error) error {
	if c.peek() != '[' {
		return c.mismatch(what, "an array")
	}
	for c.at++; c.peek() != ']'; {
		if err := element(); err != nil {
			return err
		}
	}
	c.at++
	return nil
}

// object calls field for each of the known fields, which must take its value. It
// gives the others to unknown and passes over them.
func (c *cursor) object(what string, known []string, field func(name string) error, unknown func(name string) error) error {
	if c.peek() != '{' {
		return c.mismatch(what, "an object")
	}
	var seen uint
	for c.at++; c.peek() != '}'; {
		at := c.at
		name, err := c.text("a field's name")
		if err != nil {
			return err
		}
		i := slices.Index(known, name)
		if i < 0 {
			if err := unknown(name); err != nil {
				return c.errorf(at, "%w", err)
			}
			c.value()
			continue
		}
		if seen&(1<<i) != 0 {
			return c.errorf(at, "field %q appears twice", name)
		}
		seen |= 1 << i
		if err := field(name); err != nil {
			return err
		}
	}
	c.at++
	return nil
}
