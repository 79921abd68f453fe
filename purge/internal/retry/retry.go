// Package retry holds work that has failed, and says when and how much of it to
// try again.
package retry

import (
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
	Failures int // attempts in a row, as the owner counts them

	keys  []Key
	items map[Key]Item
}

// Len returns the number of items.
func (q *Queue[Key, Item]) Len() int { return len(q.keys) }

// Get returns a key's item.
func (q *Queue[Key, Item]) Get(key Key) (item Item, ok bool) {
	item, ok = q.items[key]
	return item, ok
}

// Put replaces a key's item, or adds one at the back.
func (q *Queue[Key, Item]) Put(key Key, item Item) {
	if q.items == nil {
		q.items = map[Key]Item{}
	}
	if _, ok := q.items[key]; !ok {
		q.keys = append(q.keys, key)
	}
	q.items[key] = item
}

// Take removes the n oldest items.
func (q *Queue[Key, Item]) Take(n int) (items []Item) {
	for _, key := range q.keys[:n] {
		items = append(items, q.items[key])
		delete(q.items, key)
	}
	q.keys = q.keys[n:]
	return items
}

// TakeBatch removes the items for the next attempt: up to most, and ever fewer after
// some failures. Those that fail are put at the back. So an item that always fails cannot
// hold up the others for good, and a target that is down gets one call for each pause.
func (q *Queue[Key, Item]) TakeBatch(most int) []Item {
	n := min(q.Len(), most) >> max(q.Failures-fullBatchTries+1, 0)
	return q.Take(min(max(n, 1), q.Len()))
}

// Pause returns how long to wait before the next attempt.
func (q *Queue[Key, Item]) Pause() time.Duration { return Policy.Pause(q.Failures - 1) }
