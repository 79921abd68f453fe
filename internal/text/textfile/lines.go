package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"unicode"
)

// LineError is a fault in the input, as opposed to a failure to read it.
type LineError struct {
	Line int
	Err  error
}

func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }

// Unwrap returns the fault.
func (e *LineError) Unwrap() error { return e.Err }

// Lines splits text at LF, CRLF and CR, in memory that depends only on the
// longest line.
type Lines struct {
	source  *bufio.Reader
	ends    string
	most    int
	number  int
	afterCR bool
	err     error
	line    []byte
}

// NewLines returns the lines of r, which may have most bytes each.
func NewLines(r io.Reader, most int) *Lines {
	return &Lines{source: bufio.NewReaderSize(r, bufferSize), ends: "\r\n", most: most}
}

// NewRecords is NewLines for records that end in NUL.
func NewRecords(r io.Reader, most int) *Lines {
	records := NewLines(r, most)
	records.ends = "\x00"
	return records
}

// Next returns a line without its end, valid until the next call, or io.EOF. A
// line that was cut short by a failed read is not returned.
func (l *Lines) Next() ([]byte, error) {
	l.line = l.line[:0]
	l.number++
	for l.err == nil {
		if _, l.err = l.source.Peek(1); l.err != nil {
			break
		}
		chunk := l.buffered()
		l.afterCR = false
		end := l.end(chunk)
		if end >= 0 {
			l.afterCR = chunk[end] == '\r'
			chunk = chunk[:end]
		}
		if len(l.line)+len(chunk) > l.most {
			l.err = l.Errorf("it is longer than %d bytes", l.most)
			break
		}
		l.line = append(l.line, chunk...)
		if end >= 0 {
			_, _ = l.source.Discard(end + 1)
			return l.line, nil
		}
		_, _ = l.source.Discard(len(chunk))
	}
	if errors.Is(l.err, io.EOF) && len(l.line) > 0 {
		return l.line, nil
	}
	return nil, l.err
}

// buffered returns what has been read ahead, less the LF of a CRLF.
func (l *Lines) buffered() []byte {
	chunk, _ := l.source.Peek(l.source.Buffered())
	if l.afterCR && len(chunk) > 0 && chunk[0] == '\n' {
		_, _ = l.source.Discard(1)
		l.afterCR = false
		return chunk[1:]
	}
	return chunk
}

func (l *Lines) end(chunk []byte) int { return bytes.IndexAny(chunk, l.ends) }

// Ready reports whether Next has a line without waiting for the source.
func (l *Lines) Ready() bool { return l.end(l.buffered()) >= 0 }

// Number returns the number of the latest line, from 1.
func (l *Lines) Number() int { return l.number }

// Errorf returns a *LineError for the latest line.
func (l *Lines) Errorf(format string, args ...any) error {
	return &LineError{l.number, fmt.Errorf(format, args...)}
}

// Trim removes the white space around a line, with the zero-width space that
// copying from a web page leaves there, and the Ctrl-Z that ends a DOS file.
func Trim(line []byte) []byte {
	return bytes.TrimFunc(line, func(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\x1a' })
}

// Terminated reports whether the latest line had an end other than the input's.
func (l *Lines) Terminated() bool { return l.err == nil }
