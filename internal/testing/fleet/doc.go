// Package fleet tests caches in several processes on real servers, with both kinds
// of store. The tests of one cache, on a store in memory, are beside the cache.
package fleet
