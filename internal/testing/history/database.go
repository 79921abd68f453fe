package history

import (
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"
)

// MaxProcesses is how many processes can share a Database.
const MaxProcesses = 8

// Database is the source of truth behind a cache. Its rows change all the time:
// a row's content is the moment at which it was read. So every purge stands for
// an update, and outdates whatever was read before it began.
//
// It lives in memory that processes share, which gives them one exact clock.
type Database struct {
	*shared
	unmap func() error
}

type shared struct {
	clock   atomic.Int64
	tallies [MaxProcesses]Tally
}

// Tally counts one process's calls while it runs, so that a fault can wait for
// progress instead of for time.
type Tally struct {
	Ops, Hits, Purges, Failed atomic.Int64
}

// OpenDatabase opens the database in the file at path, creating it if need be.
func OpenDatabase(path string) (*Database, error) {
	memory, unmap, err := mapFile(path, int(unsafe.Sizeof(shared{})))
	if err != nil {
		return nil, fmt.Errorf("open the model database: %w", err)
	}
	return &Database{shared: (*shared)(unsafe.Pointer(&memory[0])), unmap: unmap}, nil
}

// Close releases the memory. Nothing may use it afterwards.
func (d *Database) Close() error { return d.unmap() }

// Tally returns a process's counts.
func (d *Database) Tally(process int) *Tally { return &d.tallies[process] }

// Now reads the clock.
func (d *Database) Now() Time {
	for {
		last := d.clock.Load()
		if now := max(last+1, time.Now().UnixNano()); d.clock.CompareAndSwap(last, now) {
			return Time(now)
		}
	}
}
