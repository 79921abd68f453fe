package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"unicode"

	"github.com/tagevict/tagevict/internal/limits"
)

// LineError is a fault in the input, as opposed to a failure to read it. It matches
// limits.ErrInvalid.
type LineError struct {
	Line int
	Err  error
}

func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }

// Unwrap returns the fault and limits.ErrInvalid.
func (e *LineError) Unwrap() []error { return []error{e.Err, limits.ErrInvalid} }

// EachLine calls visit with each line of r and its number, from 1, until it returns
// an error. A line ends at LF, CRLF or CR, may have most bytes, and is valid only
// during the call. One that a failed read has cut short is not visited.
func EachLine(r io.Reader, most int, visit func(number int, line []byte) error) error {
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, most+len("\n\r")) // the end of the last line, and of this one
	afterCR, searched := false, 0
	lines.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		start := 0
		if afterCR && len(data) > 0 && data[0] == '\n' {
			start = 1
		}
		from := max(start, searched)
		end := from + bytes.IndexAny(data[from:], "\r\n")
		switch {
		case end >= from:
			afterCR, searched = data[end] == '\r', 0
			return end + 1, data[start:end], nil
		case atEOF && len(data) > start && lines.Err() == nil:
			return len(data), data[start:], bufio.ErrFinalToken
		}
		searched = len(data) // or a long line would be searched again after each read
		return 0, nil, nil
	})
	number := 1
	for ; lines.Scan() && len(lines.Bytes()) <= most; number++ {
		if err := visit(number, lines.Bytes()); err != nil {
			return err
		}
	}
	if len(lines.Bytes()) > most || errors.Is(lines.Err(), bufio.ErrTooLong) {
		return &LineError{number, fmt.Errorf("it is longer than %d bytes", most)}
	}
	return lines.Err()
}

// Trim removes the white space around a line, with the zero-width space that
// copying from a web page leaves there, and the Ctrl-Z that ends a DOS file.
func Trim(line []byte) []byte {
	return bytes.TrimFunc(line, func(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\x1a' })
}
