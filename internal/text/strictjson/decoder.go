package strictjson

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/tagevict/tagevict/internal/limits"
)

// Decoder steps through the outer arrays and objects of input that is too large to
// hold, and leaves their elements to Unmarshal. A fault in the input is an *Error.
// Any other error is the source's.
type Decoder struct {
	tokens *jsontext.Decoder
	source io.Reader
	most   int
	failed error // why the source gave no more

	// latest is the offset of the last thing that was read. Errors lie at or after
	// it, so only the input from about there on is kept to find their line.
	latest     int64
	kept       bytes.Buffer
	keptOffset int64
	keptAt     position
}

// NewDecoder reads r. No value that is decoded or skipped whole may have more than
// maxValue bytes.
func NewDecoder(r io.Reader, maxValue int) *Decoder {
	d := &Decoder{source: r, most: maxValue, keptAt: start}
	// Unmarshal checks what is decoded. The rest changes no name.
	d.tokens = jsontext.NewDecoder((*recorder)(d), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	return d
}

// recorder is a Decoder as the source of its tokens.
type recorder Decoder

func (r *recorder) Read(p []byte) (int, error) {
	r.keptAt, r.keptOffset = r.keptAt.after(r.kept.Next(int(r.latest-r.keptOffset))), r.latest
	room := r.most - int(r.keptOffset+int64(r.kept.Len())-r.tokens.InputOffset())
	if room <= 0 {
		r.latest = r.tokens.InputOffset()
		r.failed = (*Decoder)(r).Errorf("%w", &limits.Error{What: "a single value", Limit: fmt.Sprintf("at most %d bytes", r.most), Got: "more"})
		return 0, r.failed
	}
	n, err := r.source.Read(p[:min(len(p), room)])
	if r.kept.Write(p[:n]); !errors.Is(err, io.EOF) {
		r.failed = cmp.Or(r.failed, err)
	}
	return n, err
}

// Errorf returns an *Error at the last thing that was read.
func (d *Decoder) Errorf(format string, args ...any) error {
	return d.keptAt.after(d.kept.Bytes()[:d.latest-d.keptOffset]).errorAt(fmt.Errorf(format, args...))
}

// fault explains an error of the library, whose offsets count from base.
func (d *Decoder) fault(err error, base int64) error {
	if d.failed != nil {
		return d.failed
	} else if errors.Is(err, io.EOF) {
		return start.errorAt(errEmpty)
	}
	return explain(err, d.kept.Bytes(), d.keptAt, d.keptOffset-base)
}

// Peek returns the first byte of the next value, '0' for any number, or 0 if
// there is none.
func (d *Decoder) Peek() byte { return byte(d.tokens.PeekKind()) }

// Skip passes over the next value.
func (d *Decoder) Skip() error {
	value, err := d.tokens.ReadValue()
	if err != nil {
		return d.fault(err, 0)
	}
	d.latest = d.tokens.InputOffset() - int64(len(value))
	return nil
}

// Decode is Unmarshal of the next value.
func Decode[T any](d *Decoder, v *T) error {
	if err := d.Skip(); err != nil {
		return err
	}
	value := d.kept.Bytes()[d.latest-d.keptOffset : d.tokens.InputOffset()-d.keptOffset]
	if err := json.Unmarshal(value, v, anyCase); err != nil {
		return d.fault(err, d.latest)
	}
	return nil
}

// Elements calls element, which must read one value, for each element of the array
// that Peek has found.
func (d *Decoder) Elements(element func() error) error {
	err := d.bracket()
	for err == nil && d.Peek() != ']' && d.Peek() != '}' {
		err = element()
	}
	if err != nil {
		return err
	}
	return d.bracket()
}

// Members is Elements for an object. It visits repeated names too.
func (d *Decoder) Members(member func(name string) error) error {
	return d.Elements(func() error {
		var name string
		if err := Decode(d, &name); err != nil {
			return err
		}
		return member(name)
	})
}

func (d *Decoder) bracket() error {
	if _, err := d.tokens.ReadToken(); err != nil {
		return d.fault(err, 0)
	}
	d.latest = d.tokens.InputOffset() - 1
	return nil
}

// End checks that the input ends after the value that was read.
func (d *Decoder) End() error {
	if err := d.Skip(); !errors.Is(err, errEmpty) {
		return cmp.Or(err, d.Errorf("more follows the end of the JSON"))
	}
	return nil
}
