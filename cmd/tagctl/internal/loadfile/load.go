// Package loadfile reads the files that tagctl takes: JSON Lines of entries, and
// lists of tags. A fault in one is a *textfile.LineError.
package loadfile

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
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
// many it wrote. It calls progress with that number after each batch. At a bad line
// it stops, with every earlier line written and no later one.
func Load(ctx context.Context, r io.Reader, store Writer, progress func(written int)) (int, error) {
	b := batch{store: store, progress: progress, keys: map[string]bool{}}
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
		b.add(entry, number)
		return err
	})
	err = cmp.Or(b.flush(ctx), err)
	return b.written, err
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

type batch struct {
	store    Writer
	progress func(written int)
	written  int
	err      error // of a write; nothing follows it

	entries []tagevict.Entry
	lines   []int
	keys    map[string]bool
}

func (b *batch) add(entry tagevict.Entry, line int) {
	b.entries, b.lines, b.keys[entry.Key] = append(b.entries, entry), append(b.lines, line), true
}

func (b *batch) flush(ctx context.Context) error {
	if len(b.entries) == 0 || b.err != nil {
		return b.err
	}
	verdicts, err := b.store.Write(ctx, b.entries)
	firstLost := len(verdicts)
	for i, verdict := range verdicts {
		if verdict == store.Stored {
			b.written++
		} else {
			firstLost = min(firstLost, i)
		}
	}
	if err != nil {
		b.err = fmt.Errorf("stopped at line %d: %w", b.lines[min(firstLost, len(b.lines)-1)], err)
		return b.err
	}
	b.progress(b.written)
	clear(b.entries)
	clear(b.keys)
	b.entries, b.lines = b.entries[:0], b.lines[:0]
	return nil
}
