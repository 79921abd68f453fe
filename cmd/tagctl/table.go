package main

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/tagevict/tagevict/internal/text/display"
)

// tablePage is how many rows a table holds back to measure. A longer table is
// written a page at a time, and its columns can change between pages.
const tablePage = 1000

// table aligns columns for people. End it with Flush.
type table struct {
	*tabwriter.Writer
	rows int
}

func newTable(out io.Writer) *table { return &table{Writer: tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)} }

// row adds a row. Control characters are escaped even off a terminal, where
// they would break the rows.
func (t *table) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = display.Line(fmt.Sprint(cell))
	}
	fmt.Fprintln(t, strings.Join(texts, "\t"))
	if t.rows++; t.rows%tablePage == 0 {
		_ = t.Flush() // stdout keeps the error
	}
}

// rowsUnder adds a row for each value, with the label beside the first.
func (t *table) rowsUnder(label string, values []string) {
	for _, value := range values {
		t.row(label, value)
		label = ""
	}
}

// linef ends the rows so far with a line of text. Later rows have widths of their own.
func (t *table) linef(format string, args ...any) { fmt.Fprintf(t, format+"\n", args...) }
