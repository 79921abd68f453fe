package store

import "time"

// Report is what one cache has counted since its last report.
type Report struct {
	// Cache is Options.Name, or else the name of the cache's type.
	Cache string

	Counts Counts

	// Checked counts the hits that the audit compared with their loader. Unstable
	// counts those whose loader gave a different value each time.
	Checked, Unstable int

	// Findings has the hits that were stale.
	Findings []Finding
}

// Counts has a number for each counter that is not 0.
type Counts map[string]int

// The counters. Their names are stored.
const (
	MemoryHits = "memory_hits"
	StoreHits  = "store_hits"
	Misses     = "misses"
	Loads      = "loads"
	LoadMicros = "load_us" // the time that loaders ran
	LoadErrors = "load_errors"
	Unstored   = "unstored" // values that could not be stored
	Refused    = "refused_" // followed by one of Causes
)

// Add counts n more.
func (c Counts) Add(counter string, n int) {
	if n != 0 {
		c[counter] += n
	}
}

// Finding describes a stale entry. It holds no part of any value.
type Finding struct {
	// Key is the entry's key in the store, with its cache's Prefix.
	Key string

	// Written is Found.Written, and Found is when the audit made this finding.
	Written, Found time.Time

	// Tags are the entry's, and LoadedTags those that the new load named.
	Tags, LoadedTags []string

	// Fields names the fields that differ.
	Fields []string
}
