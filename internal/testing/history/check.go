package history

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sort"
	"time"
)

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
	Stale  []Violation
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
// and succeeded before the read began. A Purge covers the parts that carry one of
// its tags, a Delete or Set those with its key, and a Clear all parts. For a read
// that TakesSoft, a soft purge counts only from the end of its window.
//
// Nothing is promised of a read that begins in an excused period.
func Check(ops []Op, excused ...Period) Report {
	c := checker{changes: indexChanges(ops), landed: landings(ops)}
	c.report.Ops = len(ops)
	for i := range ops {
		switch op := &ops[i]; {
		case op.Failed:
			c.report.Failed++
		case op.Kind == Purge:
			c.report.Purges++
		case slices.ContainsFunc(excused, func(p Period) bool { return p.From <= op.Begin && op.Begin <= p.To }):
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
	for _, part := range read.Value.Parts {
		since := part.Loaded
		if part.Plain {
			since = c.landed[part.Loaded]
		}
		scopes := append(make([]scope, 0, 8), scope{kind: Clear}, scope{kind: Delete, name: part.Key})
		for _, tag := range part.Tags {
			scopes = append(scopes, scope{kind: Purge, name: tag, takesSoft: read.TakesSoft})
		}
		for _, s := range scopes {
			if by := c.changes[s].firstToEnd(since); by != nil && by.End < read.Begin {
				c.report.Stale = append(c.report.Stale, Violation{Read: read, By: by, Part: part, Since: since})
				return
			}
		}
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

// scope is one tag, one key or everything.
type scope struct {
	kind      Kind
	name      string
	takesSoft bool // a tag as the reads that TakesSoft see it
}

// timeline holds the successful changes of one scope.
type timeline struct {
	byBegin []*Op
	first   []*Op // first[i] is the first of byBegin[i:] to end
}

func indexChanges(ops []Op) map[scope]*timeline {
	index := map[scope]*timeline{}
	add := func(op *Op, s scope) {
		if index[s] == nil {
			index[s] = &timeline{}
		}
		index[s].byBegin = append(index[s].byBegin, op)
	}
	for i := range ops {
		switch op := &ops[i]; {
		case op.Failed:
		case op.Kind == Clear:
			add(op, scope{kind: Clear})
		case op.Kind == Delete, op.Kind == Set:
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
