package purge

import (
	"cmp"
	"container/list"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
)

// queue holds what is still to be purged from one target, oldest first and
// without repeats. The Purger's mutex guards it.
type queue struct {
	size      int
	collapses bool // into one Clear, when it overflows

	order   list.List // of *item
	items   map[requestKey]*item
	tags    map[string]int // how many items have each tag
	all     *item          // a Clear, which stands for every item; or nil
	lastErr error          // the target's latest failure
}

// item is a queued request, or a queued Clear.
type item struct {
	request
	element *list.Element

	// renewals counts the times that the item was queued again. An attempt
	// that began before the latest of them does not end it.
	renewals int

	// ready says that the item is worth sending even while an earlier stage has
	// its tag queued. Otherwise it only waits to follow those stages.
	ready bool

	// firstDue and lastDue are when the first and the latest of the purges that
	// the item stands for will have settled in the foreground stages. It is not
	// sent before firstDue, and stays queued until it is sent after lastDue.
	firstDue, lastDue time.Time
}

func newQueue(size int, collapses bool) queue {
	return queue{size: size, collapses: collapses, items: map[requestKey]*item{}, tags: map[string]int{}}
}

func (q *queue) depth() int {
	if q.all != nil {
		return 1
	}
	return len(q.items)
}

func (q *queue) has(tag string) bool { return q.all != nil || q.tags[tag] > 0 }

// add queues a request and returns the tag that had to make room for it, if any.
func (q *queue) add(r request, due time.Time, ready bool) (dropped string) {
	it := q.items[r.requestKey]
	if it == nil && q.all == nil && len(q.items) == q.size {
		if q.collapses {
			q.collapse()
		} else {
			oldest := q.order.Front().Value.(*item)
			q.remove(oldest)
			dropped = oldest.tag
		}
	}
	switch {
	case q.all != nil:
		it = q.all
	case it == nil:
		it = &item{request: r, firstDue: due}
		it.element = q.order.PushBack(it)
		q.items[r.requestKey] = it
		q.tags[r.tag]++
	}
	it.merge(&item{request: r, ready: ready, lastDue: due})
	return dropped
}

// merge makes the item stand for another too. It keeps the first reason.
func (it *item) merge(other *item) {
	it.renewals++
	it.ready = it.ready || other.ready
	it.softUntil = stricter(it.softUntil, other.softUntil)
	it.reason = cmp.Or(it.reason, other.reason)
	if other.lastDue.After(it.lastDue) {
		it.lastDue = other.lastDue
	}
}

func (q *queue) collapse() {
	all := &item{request: request{reason: errOverflow.Error()}}
	for _, it := range q.items {
		all.merge(it)
		q.remove(it)
	}
	q.all = all
}

// remove reports whether the item was still queued.
func (q *queue) remove(it *item) bool {
	if it == q.all {
		q.all = nil
		return true
	}
	if q.items[it.requestKey] != it {
		return false
	}
	q.order.Remove(it.element)
	delete(q.items, it.requestKey)
	if q.tags[it.tag]--; q.tags[it.tag] == 0 {
		delete(q.tags, it.tag)
	}
	return true
}

func (l *lane) undone() Undone {
	var tags []string
	for tag := range l.tags {
		tags = append(tags, tag)
	}
	return Undone{Target: l.Name, Tags: limits.Distinct(tags), All: l.all != nil, Err: l.lastErr}
}
