package sqltags

import (
	"reflect"
	"slices"

	"github.com/tagevict/tagevict/purge/internal/autotag"
	"github.com/tagevict/tagevict/purge/sqltags/internal/plan"
)

const (
	// tagBudget is how many bytes an entry's tags may take before wider ones are
	// used. By default nginx allows 4 KiB for all of a response's headers.
	tagBudget = 2048

	// maxValues is more values than the budget has room for.
	maxValues = 100
)

// read is a plan.Read with its names spelled for tags.
type read struct {
	table      autotag.Scope
	all        string
	columns    []string
	allColumns bool
	bounds     []plan.Bound
}

// newReads merges the scans that differ only in their columns, as those of a
// table's partitions do.
func newReads(databaseID string, scans []plan.Read) (reads []read) {
	for _, scan := range scans {
		table := autotag.Table(databaseID, scan.Table.Name)
		i := slices.IndexFunc(reads, func(r read) bool { return r.table == table && reflect.DeepEqual(r.bounds, scan.Bounds) })
		if i < 0 {
			i, reads = len(reads), append(reads, read{table: table, all: table.All(), bounds: scan.Bounds})
		}
		r := &reads[i]
		r.columns = slices.Compact(slices.Sorted(slices.Values(slices.Concat(r.columns, scan.Columns))))
		r.allColumns = r.allColumns || scan.AllColumns || len(r.columns) == len(scan.Table.Columns)
	}
	return reads
}

// scope is a set of rows, and the column whose change takes a row out of it.
type scope struct {
	autotag.Scope
	key string
}

// tags returns the query's tags, for an entry that has some already. While they
// are over the budget, the read whose tags are longest gets wider ones.
func (a *analysis) tags(args arguments, existing []string) []string {
	type choice struct {
		scopes  []scope
		widened int
		tags    []string
	}
	choices := make([]choice, len(a.reads))
	total := size(existing) + len(a.database)
	for i := range a.reads {
		r, c := &a.reads[i], &choices[i]
		c.scopes = r.scopes(args)
		c.tags = r.tags(c.scopes, 0)
		total += size(c.tags) + len(r.all) + 1
	}
	for total > tagBudget {
		longest := -1
		for i, c := range choices {
			if c.widened < widest && (longest < 0 || size(c.tags) > size(choices[longest].tags)) {
				longest = i
			}
		}
		if longest < 0 {
			break
		}
		c := &choices[longest]
		total -= size(c.tags)
		c.widened++
		c.tags = a.reads[longest].tags(c.scopes, c.widened)
		total += size(c.tags)
	}

	tags := append(make([]string, 0, 8), a.database)
	for i, c := range choices {
		tags = append(append(tags, a.reads[i].all), c.tags...)
	}
	return tags
}

func size(tags []string) (bytes int) {
	for _, tag := range tags {
		bytes += len(tag) + 1
	}
	return bytes
}

// The steps by which a read's tags widen, from some columns of some rows.
const (
	wholeRows    = 1 + iota // all columns of those rows
	wholeColumns            // those columns of all rows
	widest                  // the table
)

func (r *read) tags(scopes []scope, widened int) []string {
	if widened >= wholeColumns {
		scopes = []scope{{Scope: r.table}}
	}
	tags := make([]string, 0, len(scopes)*(1+len(r.columns)))
	for _, s := range scopes {
		if r.allColumns || widened == wholeRows || widened == widest {
			tags = append(tags, string(s.Scope))
			continue
		}
		tags = append(tags, s.Rows())
		for _, column := range r.columns {
			if column != s.key {
				tags = append(tags, s.Column(column))
			}
		}
	}
	return tags
}

// scopes returns the rows of the first bound whose values are few and can be
// spelled, or else the whole table.
func (r *read) scopes(args arguments) []scope {
bounds:
	for _, bound := range r.bounds {
		var scopes []scope
		for _, term := range bound {
			values, ok := args.values(term)
			if !ok || len(scopes)+len(values) > maxValues {
				continue bounds
			}
			key := autotag.OwnKey(term.Column)
			if term.ParentColumn != "" {
				key = autotag.ParentKey(term.Column, term.ParentColumn)
			}
			for _, value := range values {
				scopes = append(scopes, scope{r.table.Where(key, value), term.Column})
			}
		}
		return scopes
	}
	return []scope{{Scope: r.table}}
}
