// Package retry holds work that has failed, and says when and how much of it to
// try again.
package retry

import (
	"container/list"
	"iter"
	"math/rand/v2"
	"time"

	"github.com/tagevict/tagevict/internal/backoff"
)

// Policy spaces out the attempts.
var Policy = backoff.Policy{First: 50 * time.Millisecond, Max: 5 * time.Second}

// fullBatchTries is how often a batch is tried as it is before it is suspected
// of holding an item that fails every call it is in.
const fullBatchTries = 3

// Queue holds one item for each key, oldest first. Its zero value is empty. It is
// not safe for concurrent use.
type Queue[Key comparable, Item any] struct {
	order    list.List // of Item
	elements map[Key]*list.Element
	failures int // attempts in a row
}

// Len returns the number of items.
func (q *Queue[Key, Item]) Len() int { return len(q.elements) }

// Get returns a key's item.
func (q *Queue[Key, Item]) Get(key Key) (item Item, ok bool) {
	if element := q.elements[key]; element != nil {
		return element.Value.(Item), true
	}
	return item, false
}

// Add puts an item at the back, under a key that has none.
func (q *Queue[Key, Item]) Add(key Key, item Item) {
	if q.elements == nil {
		q.elements = map[Key]*list.Element{}
	}
	q.elements[key] = q.order.PushBack(item)
}

// Remove reports whether the key had an item.
func (q *Queue[Key, Item]) Remove(key Key) bool {
	element, ok := q.elements[key]
	if ok {
		q.order.Remove(element)
		delete(q.elements, key)
	}
	return ok
}

// All yields the items, oldest first. The current one may be removed.
func (q *Queue[Key, Item]) All() iter.Seq[Item] {
	return func(yield func(Item) bool) {
		for element := q.order.Front(); element != nil; {
			item := element.Value.(Item)
			if element = element.Next(); !yield(item) {
				return
			}
		}
	}
}

// Batch returns the items for the next attempt, and leaves them queued. At first
// they are the oldest that are ready, up to most. After some failures they are ever
// fewer, drawn at random. So an item that always fails cannot hold up the others
// for good, and a target that is down still gets only one call for each pause.
func (q *Queue[Key, Item]) Batch(most int, ready func(Item) bool) (batch []Item) {
	for item := range q.All() {
		if ready(item) {
			batch = append(batch, item)
		}
	}
	n := min(len(batch), most)
	if q.failures >= fullBatchTries && n > 1 {
		n = max(n>>(q.failures-fullBatchTries+1), 1)
		rand.Shuffle(len(batch), func(i, j int) { batch[i], batch[j] = batch[j], batch[i] })
	}
	return batch[:n]
}

// Succeeded notes an attempt that got something done.
func (q *Queue[Key, Item]) Succeeded() { q.failures = 0 }

// Failed notes an attempt that left something undone.
func (q *Queue[Key, Item]) Failed() { q.failures++ }

// Pause returns how long to wait before the next attempt.
func (q *Queue[Key, Item]) Pause() time.Duration { return Policy.Pause(q.failures - 1) }
