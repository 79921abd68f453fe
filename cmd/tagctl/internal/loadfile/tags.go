package loadfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/textfile"
)

// The limits of a list of tags, which is held in memory whole.
const (
	maxListBytes = 256 << 20
	maxListLines = 5_000_000

	// maxTagLine leaves room to tell how long an overlong tag is.
	maxTagLine = 64 * limits.MaxTag
)

var errTooManyLines = fmt.Errorf("a list must have at most %d lines; split it", maxListLines)

// Tags reads one tag a line from UTF-8 text, and passes over blank lines. It
// drops the white space around a tag, and returns the number of the first line
// that had any, or 0.
func Tags(r io.Reader) (tags []string, padded int, err error) {
	err = textfile.EachLine(textfile.Limit(r, maxListBytes), maxTagLine, func(number int, line []byte) error {
		if number > maxListLines {
			return &textfile.LineError{Line: number, Err: errTooManyLines}
		}
		tag := string(textfile.Trim(line))
		if tag == "" {
			return nil
		}
		if err := cmp.Or(checkText(tag), limits.Tags(tag)); err != nil {
			return &textfile.LineError{Line: number, Err: err}
		}
		if tags = append(tags, tag); padded == 0 && len(tag) < len(line) {
			padded = number
		}
		return nil
	})
	if err != nil {
		return nil, 0, err
	}
	return tags, padded, nil
}

// checkText refuses a line that is not the tag it was meant to be. It would match
// nothing, and the purge would look like a success.
func checkText(line string) error {
	switch {
	case strings.Contains(line, "\x00"):
		return errors.New("it has a NUL byte; save the file as UTF-8, or add -0 if NUL ends each tag")
	case strings.ContainsRune(line, utf8.RuneError): // or invalid bytes; broken UTF-16 turns into it
		return fmt.Errorf("%s is not UTF-8, or is cut short; save the file as UTF-8, or end each tag with NUL and add -0", limits.Quote(line))
	case strings.Contains(line, "\ufeff"):
		return errors.New("it has a byte-order mark, as where two files were joined; remove it, or give the files one by one")
	}
	return nil
}

// ExactTags reads tags that each end in NUL, byte for byte.
func ExactTags(r io.Reader) ([]string, error) {
	data, err := io.ReadAll(textfile.Limit(r, maxListBytes))
	if err != nil || len(data) == 0 {
		return nil, err
	}
	text := string(data)
	if !strings.Contains(text, "\x00") && strings.ContainsAny(text, "\r\n") {
		// Lines are the likelier meaning, and as one tag they would match nothing.
		return nil, fmt.Errorf("%w: it has line ends and no NUL; leave -0 out to read one tag a line", limits.ErrInvalid)
	}
	var tags []string
	for tag := range strings.SplitSeq(strings.TrimSuffix(text, "\x00"), "\x00") {
		if tags = append(tags, tag); len(tags) > maxListLines {
			return nil, &textfile.LineError{Line: len(tags), Err: errTooManyLines}
		} else if err := limits.Tags(tag); err != nil {
			return nil, &textfile.LineError{Line: len(tags), Err: err}
		}
	}
	return tags, nil
}
