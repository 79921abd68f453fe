package bus

import "sync"

// chain remembers which notice followed which until a renewal has accounted
// for them.
type chain struct {
	mu sync.Mutex
	// Links that no renewal follows are forgotten after two rounds. They come
	// from the server's other databases, which share its channels.
	recent, older map[head]head

	grown chan struct{} // signalled when a link is added
}

func newChain() *chain {
	return &chain{recent: map[head]head{}, grown: make(chan struct{}, 1)}
}

func (c *chain) link(previous, next head) {
	c.mu.Lock()
	c.recent[previous] = next
	c.mu.Unlock()
	signal(c.grown)
}

// signal wakes the reader of a channel that has a buffer of one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// advance moves each of at along its links, no further than its goal, and
// reports whether all have arrived.
func (c *chain) advance(at, goals []head) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	arrived := true
	for i := range at {
		for at[i] != goals[i] && c.step(&at[i]) {
		}
		arrived = arrived && at[i] == goals[i]
	}
	return arrived
}

// follow moves each of at as far as its links lead.
func (c *chain) follow(at []head) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range at {
		for c.step(&at[i]) {
		}
	}
}

// step moves at along one link, which it uses up, or reports that there is none.
func (c *chain) step(at *head) bool {
	for _, links := range []map[head]head{c.recent, c.older} {
		if next, ok := links[*at]; ok {
			delete(links, *at)
			*at = next
			return true
		}
	}
	return false
}

// age starts a new round.
func (c *chain) age() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.older, c.recent = c.recent, map[head]head{}
}
