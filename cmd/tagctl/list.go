package main

import (
	"bufio"
	"cmp"
	"iter"
	"slices"
)

// item is one element of a listing, in each of its forms.
type item struct {
	name  string // for -0, and for people unless there are cells
	json  any
	cells []any
}

// printList streams a listing, and returns its length. People get a table if there
// is a header. After an error a JSON array is left open, so that no parser takes a
// part for the whole.
func printList[T any](a *app, elements iter.Seq2[T, error], describe func(T) item, header ...any) (n int, err error) {
	out := bufio.NewWriter(a.stdout)
	rows, separator := newTable(out), "["
	for element, failure := range elements {
		if err = cmp.Or(failure, a.stdout.failure()); err != nil {
			break
		}
		var text string
		switch it := describe(element); {
		case a.json:
			text, err = marshal(it.json)
			text, separator = separator+text, ","
		case a.null:
			text = it.name + "\x00"
		case len(header) == 0:
			text = a.name(it.name) + "\n"
		case n == 0:
			rows.row(header...)
			fallthrough
		default:
			rows.row(it.cells...)
		}
		if err != nil {
			break
		}
		_, _ = out.WriteString(text) // Flush reports a failure
		n++
	}
	if a.json && err == nil && n == 0 {
		_, _ = out.WriteString("[]\n")
	} else if a.json && err == nil {
		_, _ = out.WriteString("]\n")
	}
	return n, cmp.Or(err, rows.Flush(), out.Flush())
}

// printNames is printList for keys, tags and the like.
func (a *app) printNames(names iter.Seq2[string, error]) (int, error) {
	return printList(a, names, func(name string) item { return item{name: name, json: jsonName(name)} })
}

// listing yields the elements, and then err unless it is nil.
func listing[T any](elements []T, err error) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for _, element := range elements {
			if !yield(element, nil) {
				return
			}
		}
		if err != nil {
			yield(*new(T), err)
		}
	}
}

// inRuns sorts a listing, without repeats, in runs of 10,000. That gives people an
// order and still takes bounded memory.
func inRuns[T any](elements iter.Seq2[T, error], order func(a, b T) int) iter.Seq2[T, error] {
	const length = 10_000
	return func(yield func(T, error) bool) {
		var run []T
		flush := func() (more bool) {
			sorted := sortDistinct(run, order)
			run = run[:0]
			return !slices.ContainsFunc(sorted, func(element T) bool { return !yield(element, nil) })
		}
		for element, err := range elements {
			if err != nil {
				yield(element, err)
				return
			}
			if len(run) == length && !flush() {
				return
			}
			run = append(run, element)
		}
		flush()
	}
}

// firstOf sorts a whole listing, and keeps its first n. Its memory grows with n.
func firstOf[T any](n int, elements iter.Seq2[T, error], order func(a, b T) int) iter.Seq2[T, error] {
	var kept []T
	trim := func() []T { kept = sortDistinct(kept, order); return kept[:min(len(kept), n)] }
	for element, err := range elements {
		if err != nil {
			return listing[T](nil, err)
		}
		if kept = append(kept, element); len(kept)/2 > n {
			kept = trim()
		}
	}
	return listing(trim(), nil)
}

func sortDistinct[T any](elements []T, order func(a, b T) int) []T {
	slices.SortFunc(elements, order)
	return slices.CompactFunc(elements, func(a, b T) bool { return order(a, b) == 0 })
}
