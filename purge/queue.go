package purge

import (
	"container/list"

	"github.com/tagevict/tagevict/internal/limits"
)

// queue holds what one target is owed, oldest first and without repeats. The
// Purger's mutex guards it.
type queue struct {
	size      int
	collapses bool

	order list.List // of *item
	items map[request]*item
	tags  map[string]int // how many items have each tag
	all   *item          // a Clear, which stands for every item; or nil
	last  error          // the target's latest failure
}

// item is a queued request, or a queued Clear.
type item struct {
	request request
	element *list.Element

	// renewals counts the times that the item was queued again. An attempt
	// that began before the latest of them does not pay it.
	renewals int

	// failed says that the target's own purge has not succeeded. Otherwise
	// the item only waits to be repeated after the earlier stages.
	failed bool
}

func newQueue(size int, collapses bool) queue {
	return queue{size: size, collapses: collapses, items: map[request]*item{}, tags: map[string]int{}}
}

func (q *queue) depth() int {
	if q.all != nil {
		return 1
	}
	return len(q.items)
}

func (q *queue) holds(tag string) bool { return q.all != nil || q.tags[tag] > 0 }

// add queues a request and returns the tag that had to make room for it, if any.
func (q *queue) add(d request, failed bool) (dropped string) {
	it := q.items[d]
	if it == nil && q.all == nil && len(q.items) == q.size {
		if q.collapses {
			q.collapse()
		} else {
			oldest := q.order.Front().Value.(*item)
			q.remove(oldest)
			dropped = oldest.request.tag
		}
	}
	switch {
	case q.all != nil:
		it = q.all
	case it == nil:
		it = &item{request: d}
		it.element = q.order.PushBack(it)
		q.items[d] = it
		q.tags[d.tag]++
	}
	it.renewals++
	it.failed = it.failed || failed
	return dropped
}

func (q *queue) collapse() {
	all := &item{}
	for _, it := range q.items {
		all.failed = all.failed || it.failed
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
	if q.items[it.request] != it {
		return false
	}
	q.order.Remove(it.element)
	delete(q.items, it.request)
	if q.tags[it.request.tag]--; q.tags[it.request.tag] == 0 {
		delete(q.tags, it.request.tag)
	}
	return true
}

func (l *lane) undone() Undone {
	var tags []string
	for tag := range l.tags {
		tags = append(tags, tag)
	}
	return Undone{Target: l.Name, Tags: limits.Distinct(tags), All: l.all != nil, Err: l.last}
}
