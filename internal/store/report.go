package store

import "time"

// Report is what one cache has counted since its last report.
type Report struct {
	// Cache is Options.Name, or else the name of the cache's type.
	Cache string

	// Checked counts the hits that the audit compared with their loader. Unstable
	// counts those whose loader gave a different value each time.
	Checked, Unstable int

	// Findings has the hits that were stale.
	Findings []Finding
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
