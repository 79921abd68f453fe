// Package tagevict is a typed read-through cache whose entries are purged by
// tag.
//
// A [Cache] looks in memory, then in a [Store], then calls a loader. The loader
// names the entry's tags through its [Fill]. A value whose load began before a
// purge of one of those tags is never stored after it, and however many callers
// in however many processes miss a key at once, one of them loads it.
//
// The packages tagset and versioned provide stores on Redis.
package tagevict
