// Package textfile reads text as editors, shells and spreadsheets save it.
package textfile

import (
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/display"
)

// NewReader returns r as UTF-8, without its byte-order mark. Input is UTF-16 if
// its mark says so, and otherwise passes unchanged.
func NewReader(r io.Reader) io.Reader {
	return transform.NewReader(r, unicode.BOMOverride(transform.Nop))
}

// Limit returns a reader that fails with a *limits.Error if r has more than most
// bytes. An io.LimitReader would end there, and pass a part for the whole.
func Limit(r io.Reader, most int64) io.Reader { return &limited{source: r, most: most, left: most} }

type limited struct {
	source     io.Reader
	most, left int64
}

func (l *limited) Read(p []byte) (int, error) {
	n, err := l.source.Read(p)
	if l.left -= int64(n); l.left < 0 {
		return int(max(int64(n)+l.left, 0)), &limits.Error{What: "the input", Limit: "at most " + display.Bytes(l.most), Got: "more"}
	}
	return n, err
}

// ReadFile returns the text of a file that may have most bytes.
func ReadFile(path string, most int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(NewReader(Limit(file, most)))
	if errors.Is(err, limits.ErrInvalid) {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return text, err
}
