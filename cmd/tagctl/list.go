package main

import (
	"bufio"
	"cmp"
	"fmt"
	"iter"
	"strings"
)

// item is one element of a listing, in each of its forms.
type item struct {
	name  string // for -0, and for people unless there are cells
	json  any
	cells []any
}

// printList prints a listing, which people get as a table if there is a header. failure
// is what cut it short, if anything, and is returned. It leaves a JSON array open, so
// that no parser takes a part for the whole.
func printList[T any](a *app, elements []T, failure error, describe func(T) item, header ...any) error {
	if len(elements) == 0 && failure != nil {
		return failure
	}
	out := bufio.NewWriter(a.stdout) // keeps the first error for Flush
	rows := newTable(out)
	var objects []string
	for i, element := range elements {
		switch it := describe(element); {
		case a.json:
			object, err := marshal(it.json)
			objects, failure = append(objects, object), cmp.Or(failure, err)
		case a.null:
			fmt.Fprint(out, it.name, "\x00")
		case len(header) == 0:
			fmt.Fprintln(out, a.name(it.name))
		default:
			if i == 0 {
				rows.row(header...)
			}
			rows.row(it.cells...)
		}
	}
	if a.json {
		if fmt.Fprint(out, "[", strings.Join(objects, ",")); failure == nil {
			fmt.Fprintln(out, "]")
		}
	}
	return cmp.Or(failure, rows.Flush(), out.Flush())
}

// printNames is printList for keys, tags and the like.
func (a *app) printNames(names []string, failure error) error {
	return printList(a, names, failure, func(name string) item { return item{name: name, json: jsonName(name)} })
}

// collect returns the names of a listing, up to its first error.
func collect(listing iter.Seq2[string, error]) (names []string, _ error) {
	for name, err := range listing {
		if err != nil {
			return names, err
		}
		names = append(names, name)
	}
	return names, nil
}
