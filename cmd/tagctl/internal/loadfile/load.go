// Package loadfile reads the files that tagctl takes: JSON Lines of entries, and
// lists of tags. A fault in one is a *textfile.LineError.
package loadfile

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/textfile"
)

const (
	// maxLine has room for the largest value with its escapes.
	maxLine = 4 * limits.DefaultMaxValue

	batchEntries = 1000

	byteOrderMark = "\ufeff"
)

var errInnerMark = errors.New("it has a byte-order mark, as where two files were joined; remove it, or give the files one by one")

// Writer is the part of a store that Load needs.
type Writer interface {
	Write(ctx context.Context, req tagevict.WriteRequest) (tagevict.WriteResult, error)
}

// Load writes the entries of r, which is UTF-8, to store, and returns how many
// it wrote. It calls progress with that number after each batch. At a bad line
// it stops, with every earlier line written and no later one.
func Load(ctx context.Context, r io.Reader, store Writer, progress func(written int)) (int, error) {
	lines := textfile.NewLines(r, maxLine)
	b := batch{store: store, progress: progress, keys: map[string]bool{}}
	for {
		// Writing before each wait for input bounds a batch's bytes, and keeps
		// a slow producer's entries from being held back.
		if !lines.Ready() || len(b.entries) == batchEntries {
			if err := b.flush(ctx); err != nil {
				return b.written, err
			}
		}
		line, err := lines.Next()
		if line = textfile.Trim(line); err == nil && len(line) == 0 {
			continue
		}
		var entry tagevict.Entry
		if err == nil {
			if entry, err = parseEntry(line); err != nil {
				err = lines.Errorf("%w", err)
			}
		}
		// The entries of one batch are written in no particular order, and
		// of two lines with one key the later must win.
		if err != nil || b.keys[entry.Key] {
			if err := b.flush(ctx); err != nil {
				return b.written, err
			}
		}
		if errors.Is(err, io.EOF) {
			return b.written, nil
		} else if err != nil {
			return b.written, err
		}
		b.add(entry, lines.Number())
	}
}

type batch struct {
	store    Writer
	progress func(written int)
	written  int

	entries []tagevict.Entry
	lines   []int
	keys    map[string]bool
}

func (b *batch) add(entry tagevict.Entry, line int) {
	b.entries, b.lines, b.keys[entry.Key] = append(b.entries, entry), append(b.lines, line), true
}

func (b *batch) flush(ctx context.Context) error {
	if len(b.entries) == 0 {
		return nil
	}
	result, err := b.store.Write(ctx, tagevict.WriteRequest{Entries: b.entries})
	firstLost := len(result.Writes)
	for i, write := range result.Writes {
		if write.Stored {
			b.written++
		} else {
			firstLost = min(firstLost, i)
		}
	}
	if err != nil {
		return fmt.Errorf("stopped at line %d: %w", b.lines[min(firstLost, len(b.lines)-1)], err)
	}
	b.progress(b.written)
	clear(b.entries)
	clear(b.keys)
	b.entries, b.lines = b.entries[:0], b.lines[:0]
	return nil
}
