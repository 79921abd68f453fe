package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/tagevict/tagevict/internal/text/display"
)

// tablePage is how many rows a table holds back to measure. A longer table is
// written a page at a time, and its columns can widen between pages.
const tablePage = 1000

// table aligns columns for people. Unlike text/tabwriter it knows wide
// characters and holds a bounded number of rows.
type table struct {
	out    io.Writer
	rows   [][]string
	widths []int
}

// table starts a table, with a header unless none is given. End it with flush.
func (a *app) table(header ...any) *table {
	t := &table{out: a.stdout}
	if len(header) > 0 {
		t.row(header...)
	}
	return t
}

// rowsUnder adds a row for each value, with the label beside the first.
func (t *table) rowsUnder(label string, values []string) {
	for _, value := range values {
		t.row(label, value)
		label = ""
	}
}

// linef ends the rows so far with a line of text. Later rows have widths of their own.
func (t *table) linef(format string, args ...any) {
	_ = t.flush() // stdout keeps the error for the last flush
	t.widths = nil
	fmt.Fprintf(t.out, format+"\n", args...)
}

// row adds a row. Control characters are escaped even off a terminal, where
// they would break the rows.
func (t *table) row(cells ...any) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		if row[i] = display.Line(fmt.Sprint(cell)); i == len(t.widths) {
			t.widths = append(t.widths, 0)
		}
		t.widths[i] = max(t.widths[i], display.Width(row[i]))
	}
	if t.rows = append(t.rows, row); len(t.rows) == tablePage {
		_ = t.flush() // stdout keeps the error for the last flush
	}
}

func (t *table) flush() error {
	var page strings.Builder
	for _, row := range t.rows {
		padding := 0
		for i, cell := range row {
			if cell != "" {
				page.WriteString(strings.Repeat(" ", padding) + cell)
				padding = 0
			}
			padding += t.widths[i] - display.Width(cell) + 2
		}
		page.WriteByte('\n')
	}
	t.rows = t.rows[:0]
	_, err := io.WriteString(t.out, page.String())
	return err
}
