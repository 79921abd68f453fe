package history

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sort"
	"time"
)

// Rules adapt Check to what a deployment promises.
type Rules struct {
	// LosesSets excuses a read of the value that a Set had replaced. A failover
	// may lose a Set, though never a purge that replicas confirmed.
	LosesSets bool

	// Excused has the periods in which nothing is promised of a read that begins.
	Excused []Period
}

// Period is a stretch of a Database's time.
type Period struct{ From, To Time }

// expirySlack is how late Redis may end a soft purge's window: it counts in whole
// milliseconds, and keeps a key through the last one.
const expirySlack = 2 * time.Millisecond

// Report is the verdict on a history.
type Report struct {
	Ops    int
	Hits   int
	Purges int // that succeeded
	Failed int

	// Lagging counts the outdated reads that were within their Lag, and MaxLag
	// is the furthest that one was behind.
	Lagging int
	MaxLag  time.Duration

	Stale []Violation
}

// Violation is a read that returned what it must not.
type Violation struct {
	Read *Op

	// By is the call that had outdated Part, which dates from Since. It is nil
	// if the value belongs to another key.
	By    *Op
	Part  Part
	Since Time
}

// String gives the order of events, in time since the value's origin.
func (v Violation) String() string {
	if v.By == nil {
		return fmt.Sprintf("%v returned the value of %q", v.Read, v.Read.Value.Key)
	}
	origin := "loaded"
	if v.Part.Plain {
		origin = "set"
	}
	if v.Part.Loaded != v.Read.Value.Parts[0].Loaded {
		origin += fmt.Sprintf(" (and nested by a load at %v)", time.Duration(v.Read.Value.Parts[0].Loaded-v.Since))
	}
	return fmt.Sprintf("a row tagged %q was %s at 0; %v ran from %v to %v; %v ran from %v to %v and returned it",
		v.Part.Tags, origin, v.By, time.Duration(v.By.Begin-v.Since), time.Duration(v.By.End-v.Since),
		v.Read, time.Duration(v.Read.Begin-v.Since), time.Duration(v.Read.End-v.Since))
}

// Check finds the stale reads in a history, whose calls may be in any order.
//
// A read is stale if a call that covers its value began after the value's origin
// and succeeded before the read began: by more than the read's Lag, if it was
// another process's. A Purge covers the parts that carry one of its tags, a
// Clear covers all parts, and a Delete or Set covers its key's own part. For a
// read that TakesSoft, a soft purge counts only from the end of its window.
func Check(ops []Op, rules Rules) Report {
	c := checker{changes: indexChanges(ops, rules), landed: landings(ops)}
	c.report.Ops = len(ops)
	for i := range ops {
		switch op := &ops[i]; {
		case op.Failed:
			c.report.Failed++
		case op.Kind == Purge:
			c.report.Purges++
		case slices.ContainsFunc(rules.Excused, func(p Period) bool { return p.From <= op.Begin && op.Begin <= p.To }):
		case op.Kind == Read && len(op.Value.Parts) > 0:
			c.judge(op)
		}
	}
	slices.SortFunc(c.report.Stale, func(a, b Violation) int { return cmp.Compare(a.Read.Begin, b.Read.Begin) })
	return c.report
}

type checker struct {
	changes map[scope]*timeline
	landed  map[Time]Time
	report  Report
}

func (c *checker) judge(read *Op) {
	if read.Hit() {
		c.report.Hits++
	}
	if read.Value.Key != read.Key {
		c.report.Stale = append(c.report.Stale, Violation{Read: read})
		return
	}
	var worst time.Duration
	for i, part := range read.Value.Parts {
		since := part.Loaded
		if part.Plain {
			since = c.landed[part.Loaded]
		}
		scopes := append(make([]scope, 0, 8), scope{kind: Clear})
		if i == 0 {
			scopes = append(scopes, scope{kind: Delete, name: read.Key})
		}
		for _, tag := range part.Tags {
			scopes = append(scopes, scope{kind: Purge, name: tag, takesSoft: read.TakesSoft})
		}
		for _, s := range scopes {
			for _, s.process = range []int{read.Process, anyProcess} {
				by := c.changes[s].firstToEnd(since)
				if by == nil || by.End > read.Begin {
					continue
				}
				behind := time.Duration(read.Begin - by.End)
				if by.Process == read.Process || behind > read.Lag {
					c.report.Stale = append(c.report.Stale, Violation{Read: read, By: by, Part: part, Since: since})
					return
				}
				worst = max(worst, behind)
			}
		}
	}
	if worst > 0 {
		c.report.Lagging++
		c.report.MaxLag = max(c.report.MaxLag, worst)
	}
}

// landings maps each plain part to a time by which it was certainly stored: the
// end of its Set, or of the first read that saw it. A plain Set is not fenced,
// so that is its origin, whenever its row was read.
func landings(ops []Op) map[Time]Time {
	landed := map[Time]Time{}
	for i := range ops {
		for _, part := range ops[i].Value.Parts {
			if part.Plain && !ops[i].Failed {
				landed[part.Loaded] = min(cmp.Or(landed[part.Loaded], math.MaxInt64), ops[i].End)
			}
		}
	}
	return landed
}

const anyProcess = -1

// scope is one tag, one key or everything, as changed by one process or any.
type scope struct {
	kind    Kind
	name    string
	process int

	takesSoft bool // a tag as the reads that TakesSoft see it
}

// timeline holds the successful changes of one scope.
type timeline struct {
	byBegin []*Op
	first   []*Op // first[i] is the first of byBegin[i:] to end
}

func indexChanges(ops []Op, rules Rules) map[scope]*timeline {
	index := map[scope]*timeline{}
	add := func(op *Op, s scope) {
		for _, s.process = range []int{op.Process, anyProcess} {
			if index[s] == nil {
				index[s] = &timeline{}
			}
			index[s].byBegin = append(index[s].byBegin, op)
		}
	}
	for i := range ops {
		switch op := &ops[i]; {
		case op.Failed:
		case op.Kind == Clear:
			add(op, scope{kind: Clear})
		case op.Kind == Delete, op.Kind == Set && !rules.LosesSets:
			add(op, scope{kind: Delete, name: op.Key})
		case op.Kind == Purge:
			withWindow := op
			if op.Window > 0 {
				withWindow = new(*op)
				withWindow.End += Time(op.Window + expirySlack)
			}
			for _, tag := range op.Tags {
				add(op, scope{kind: Purge, name: tag})
				add(withWindow, scope{kind: Purge, name: tag, takesSoft: true})
			}
		}
	}
	for _, line := range index {
		slices.SortFunc(line.byBegin, func(a, b *Op) int { return cmp.Compare(a.Begin, b.Begin) })
		line.first = slices.Clone(line.byBegin)
		for i := len(line.first) - 2; i >= 0; i-- {
			if line.first[i+1].End < line.first[i].End {
				line.first[i] = line.first[i+1]
			}
		}
	}
	return index
}

// firstToEnd returns, of the changes that began after since, the first to end.
func (l *timeline) firstToEnd(since Time) *Op {
	if l == nil {
		return nil
	}
	i := sort.Search(len(l.byBegin), func(i int) bool { return l.byBegin[i].Begin > since })
	if i == len(l.first) {
		return nil
	}
	return l.first[i]
}
