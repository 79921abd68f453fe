package cache

import "time"

// A key is hot while its tags are purged faster than it loads: the fence has refused it more
// than once in a row, and did so within the last hotLoads load times. Another process's lease
// will then bring no value, so each process loads for itself, and only waits for a second
// caller to share the load with.
const (
	hotLoads    = 20
	maxRefusals = 1024
)

// refusal is the latest of a key's fills, which the fence refused.
type refusal struct {
	at       time.Time
	loadTime time.Duration
	repeated bool
}

func (r refusal) recent() bool { return time.Since(r.at)/hotLoads < r.loadTime }

// noteFill takes the fence's verdict on a load that took loadTime.
func (fs *flights) noteFill(key string, refused bool, loadTime time.Duration) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if !refused {
		delete(fs.refusals, key)
		return
	}
	if len(fs.refusals) == maxRefusals {
		clear(fs.refusals)
	}
	fs.refusals[key] = refusal{time.Now(), loadTime, fs.refusals[key].recent()}
}

// hot reports whether key is hot. If so, it returns how long the key takes to load, and a
// channel that is closed once the flight f has a follower.
func (fs *flights) hot(key string, f *flight) (loadTime time.Duration, followed <-chan struct{}, hot bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	r := fs.refusals[key]
	if f == nil || !r.repeated || !r.recent() {
		return 0, nil, false
	}
	if f.followed = make(chan struct{}); f.finished != nil {
		close(f.followed)
	}
	return r.loadTime, f.followed, true
}
