// Package versioned invalidates cached data at a fixed cost, however many
// entries are affected. It deletes nothing: invalidated data becomes
// unreachable at once, and holds its memory until its TTL ends.
//
// [Counters] puts a version into each key. One bump of a scope moves every
// reader to new keys. The keys work with any Redis command.
//
// [Store] has lazy tags. An entry carries the stamps of its tags' markers, a
// purge drops one marker a tag, and a read compares. It has the methods of a
// tag-set store, and works under [tagevict.Cache]. [NewStore] opens one on Redis,
// and [NewStoreOn] on any backend of package kv.
package versioned
