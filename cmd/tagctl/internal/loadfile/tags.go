package loadfile

import (
	"bytes"
	"errors"
	"io"
	"unicode/utf8"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/textfile"
)

// maxTagLine leaves room to tell how long an overlong tag is.
const maxTagLine = 64 * limits.MaxTag

// Tags reads one tag a line from UTF-8 text, and passes over blank lines. It
// drops the white space around a tag, and returns the number of the first line
// that had any, or 0.
func Tags(r io.Reader) (tags []string, padded int, err error) {
	lines := textfile.NewLines(r, maxTagLine)
	for {
		line, err := lines.Next()
		if errors.Is(err, io.EOF) {
			return tags, padded, nil
		} else if err != nil {
			return nil, 0, err
		}
		// Either would match no tag, and the purge would look like a success.
		if bytes.IndexByte(line, 0) >= 0 {
			return nil, 0, lines.Errorf("it has a NUL byte; add -0 if NUL ends each tag")
		}
		if !utf8.Valid(line) {
			return nil, 0, lines.Errorf("%s is not UTF-8; save the file as UTF-8, or end each tag with NUL and add -0", limits.Quote(string(line)))
		}
		tag := string(textfile.Trim(line))
		if tag == "" {
			continue
		}
		if err := limits.Tags(tag); err != nil {
			return nil, 0, lines.Errorf("%w", err)
		}
		if padded == 0 && len(tag) < len(line) {
			padded = lines.Number()
		}
		tags = append(tags, tag)
	}
}

// ExactTags reads tags that each end in NUL, byte for byte.
func ExactTags(r io.Reader) ([]string, error) {
	var tags []string
	records := textfile.NewRecords(r, maxTagLine)
	for {
		record, err := records.Next()
		if errors.Is(err, io.EOF) {
			return tags, nil
		} else if err != nil {
			return nil, err
		}
		if err := limits.Tags(string(record)); err != nil {
			return nil, records.Errorf("%w", err)
		}
		// Lines are the likelier meaning, and as one tag they would match nothing.
		if len(tags) == 0 && !records.Terminated() && bytes.ContainsAny(record, "\r\n") {
			return nil, records.Errorf("it has line ends and no NUL; leave -0 out to read one tag a line")
		}
		tags = append(tags, string(record))
	}
}
