package loadfile

import (
	"bytes"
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

// Tags reads one tag a line from UTF-8 text, and passes over blank lines. It
// drops the white space around a tag, and returns the number of the first line
// that had any, or 0.
func Tags(r io.Reader) (tags []string, padded int, err error) {
	lines := textfile.NewLines(textfile.Limit(r, maxListBytes), maxTagLine)
	err = eachLine(lines, func(line []byte) error {
		tag := string(textfile.Trim(line))
		if tag == "" {
			return nil
		}
		if padded == 0 && len(tag) < len(line) {
			padded = lines.Number()
		}
		tags = append(tags, tag)
		return cmp.Or(checkText(tag), limits.Tags(tag))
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
	case !utf8.ValidString(line):
		return fmt.Errorf("%s is not UTF-8, or is cut short; save the file as UTF-8, or end each tag with NUL and add -0", limits.Quote(line))
	case strings.Contains(line, byteOrderMark):
		return errInnerMark
	}
	return nil
}

// ExactTags reads tags that each end in NUL, byte for byte.
func ExactTags(r io.Reader) (tags []string, err error) {
	records := textfile.NewRecords(textfile.Limit(r, maxListBytes), maxTagLine)
	err = eachLine(records, func(record []byte) error {
		// Lines are the likelier meaning, and as one tag they would match nothing.
		if len(tags) == 0 && !records.Terminated() && bytes.ContainsAny(record, "\r\n") {
			return errors.New("it has line ends and no NUL; leave -0 out to read one tag a line")
		}
		tag := string(record)
		tags = append(tags, tag)
		return limits.Tags(tag)
	})
	if err != nil {
		return nil, err
	}
	return tags, nil
}

// eachLine gives visit the lines of a list, and adds the line's number to a fault.
func eachLine(lines *textfile.Lines, visit func(line []byte) error) error {
	for {
		line, err := lines.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, limits.ErrInvalid):
			return lines.Errorf("%w", err)
		case err != nil:
			return err
		case lines.Number() > maxListLines:
			return lines.Errorf("a list must have at most %d lines; split it", maxListLines)
		}
		if err := visit(line); err != nil {
			return lines.Errorf("%w", err)
		}
	}
}
