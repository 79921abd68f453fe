package main

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/tagevict/tagevict/internal/text/display"
)

// table aligns columns for people. End it with Flush.
type table struct{ *tabwriter.Writer }

func newTable(out io.Writer) *table { return &table{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)} }

// row adds a row. Control characters are escaped even off a terminal, where
// they would break the rows.
func (t *table) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = display.Line(fmt.Sprint(cell))
	}
	fmt.Fprintln(t, strings.Join(texts, "\t"))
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
