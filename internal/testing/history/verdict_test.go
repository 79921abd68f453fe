//go:build unix

package history_test

import (
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/tagevict/tagevict/internal/testing/history"
)

// Below these counts, finding nothing would say nothing.
const (
	minHits   = 200
	minPurges = 15
)

// verdict is the outcome for one subject of one run.
type verdict struct {
	subject
	history.Report
	faults, memoryHits int
}

// judge checks one subject's history, joined from all processes.
func (r *run) judge(s subject, all record) verdict {
	v := verdict{subject: s, Report: history.Check(all.Ops, r.excused...), faults: r.faults, memoryHits: all.MemoryHits}
	if s.Store != recipe && len(all.Surprises) > 0 {
		r.t.Errorf("%v: unexpected errors: %q", s, all.Surprises)
	}
	switch {
	case s.Flaw != "" && len(v.Stale) == 0:
		r.t.Errorf("%v was not caught in %d operations", s, v.Ops)
	case s.Flaw == "" && len(v.Stale) > 0:
		r.t.Errorf("%v: %d stale reads in %d operations", s, len(v.Stale), v.Ops)
		for _, violation := range v.Stale[:min(3, len(v.Stale))] {
			r.t.Log(violation)
		}
	}
	if v.Hits < minHits || v.Purges < minPurges {
		r.t.Errorf("%v: only %d hits and %d purges", s, v.Hits, v.Purges)
	}
	if s.Layer == tiered && v.memoryHits == 0 {
		r.t.Errorf("%v: the memory tier served nothing", s)
	}
	r.t.Logf("%v: %d operations, %d hits (%d from memory), %d purges, %d failed, %d stale",
		s, v.Ops, v.Hits, v.memoryHits, v.Purges, v.Failed, len(v.Stale))
	return v
}

// row is a line of the long run's table.
type row struct {
	faults, ops, hits, purges, failed, stale int
}

func (r *row) add(v verdict) {
	r.ops += v.Ops
	r.hits += v.Hits
	r.purges += v.Purges
	r.failed += v.Failed
	r.stale += len(v.Stale)
}

// table sums the verdicts of a long run.
type table struct {
	sound, flawed rows
	underFaults   row
}

// rows keeps its lines in the order of their first use.
type rows struct {
	names  []string
	byName map[string]*row
}

func (r *rows) get(name string) *row {
	if r.byName[name] == nil {
		if r.byName == nil {
			r.byName = map[string]*row{}
		}
		r.names, r.byName[name] = append(r.names, name), &row{}
	}
	return r.byName[name]
}

func (t *table) add(s scenario, verdicts []verdict) {
	for i, v := range verdicts {
		var lines []*row
		switch {
		case v.Flaw != "":
			lines = append(lines, t.flawed.get(fmt.Sprintf("%v: %v", s, v.subject)))
		case v.Store == recipe:
		case s.calm:
			lines = append(lines, t.sound.get(s.String()))
		default:
			lines = append(lines, t.sound.get(s.String()), &t.underFaults)
		}
		for _, line := range lines {
			line.add(v)
			if !s.calm && (i == 0 || v.Flaw != "") {
				line.faults += v.faults
			}
		}
	}
}

func (t *table) print(out io.Writer) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer w.Flush()
	line := func(name string, r *row) {
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%d\t%d\t%d\n", name, r.faults, r.ops, r.hits, r.purges, r.failed, r.stale)
	}
	const columns = "\tFAULTS\tOPERATIONS\tHITS\tPURGES\tFAILED\tSTALE"
	fmt.Fprintln(w, "SCENARIO"+columns)
	for _, name := range t.sound.names {
		line(name, t.sound.byName[name])
	}
	line("total under faults", &t.underFaults)
	fmt.Fprintln(w, "\nCONTROL (must be stale)"+columns)
	for _, name := range t.flawed.names {
		line(name, t.flawed.byName[name])
	}
}
