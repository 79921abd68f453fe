// Package loadfile reads the files that tagctl takes: JSON Lines of entries, and
// lists of tags. A fault in one matches limits.ErrInvalid.
package loadfile

import (
	"bufio"
	"cmp"
	"context"
	"io"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/textfile"
)

const (
	// maxLine has room for the largest value with its escapes.
	maxLine = 4 * limits.DefaultMaxValue

	batchEntries = 1000
	readBytes    = 64 << 10
)

// Writer is the part of a store that Load needs.
type Writer interface {
	Write(ctx context.Context, entries []store.Entry) ([]store.Verdict, error)
}

// Load writes the entries of r, a file as it was saved, to store, and returns how
// many it wrote. At a bad line it stops, with every earlier line written and no later one.
func Load(ctx context.Context, r io.Reader, store Writer) (int, error) {
	b := batch{store: store, keys: map[string]bool{}}
	// Writing before each wait for input bounds a batch's bytes, and keeps a slow
	// producer's entries from being held back.
	source := bufio.NewReaderSize(readerFunc(func(p []byte) (int, error) {
		if err := b.flush(ctx); err != nil {
			return 0, err
		}
		return r.Read(p)
	}), readBytes)
	err := textfile.EachLine(textfile.NewReader(source), maxLine, func(number int, line []byte) error {
		if line = textfile.Trim(line); len(line) == 0 {
			return nil
		}
		entry, err := parseEntry(line)
		if err != nil {
			return &textfile.LineError{Line: number, Err: err}
		}
		// The entries of one batch are written in no particular order, and
		// of two lines with one key the later must win.
		if b.keys[entry.Key] || len(b.entries) == batchEntries {
			err = b.flush(ctx)
		}
		b.entries, b.keys[entry.Key] = append(b.entries, entry), true
		return err
	})
	err = cmp.Or(b.flush(ctx), err)
	return b.written, err
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

type batch struct {
	store   Writer
	entries []tagevict.Entry
	keys    map[string]bool
	written int
	err     error // of a write; nothing follows it
}

func (b *batch) flush(ctx context.Context) error {
	if len(b.entries) == 0 || b.err != nil {
		return b.err
	}
	verdicts, err := b.store.Write(ctx, b.entries)
	for _, verdict := range verdicts {
		if verdict == store.Stored {
			b.written++
		}
	}
	b.entries, b.keys, b.err = nil, map[string]bool{}, err
	return err
}
