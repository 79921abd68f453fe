// Package history checks that a cache serves no stale reads.
//
// A [Workload] of seeded clients writes, reads and purges through a [Recorder],
// which notes when each call began and ended. Each cached [Value] says when it
// was read from the model [Database]. [Check] then flags every read of a value
// that a purge, Delete, Clear or Set had outdated before the read began. A memory
// tier may be a second behind other processes, and never behind its own.
//
// GetOrLoad alone may return the entries of a soft purge, until its window ends.
//
// The tests run three processes against both stores, each bare, under a Cache,
// and under a Cache with a memory tier; also with large values, compression and
// fewer shards. Loaders are slow and nested. The faults are killed connections,
// stalls, dropped replies, SCRIPT FLUSH, a purge held up on one node, a purging
// process killed half-way, eviction, a change of eviction policy, resharding, a
// dead replica, failover with WaitReplicas, clocks that step or disagree, and
// dropped or half-open subscriptions. Package durable covers the outbox.
//
// A run fails unless its fault took effect and every process saw hits and purges.
// It also fails unless its controls are caught: the usual recipe and unverified
// reads under eviction, fills without tickets, purges without WaitReplicas under
// failover, soft purges whose window does not end, and a memory tier that ignores
// lost notices.
//
// By default the tests are short. This command runs more scenarios, for longer,
// until a million operations have succeeded under faults, and prints the counts
// for each. An operation is one call, or one key of a batched read.
//
//	go test -C internal/testing/history -run NoStaleReads -history.ops 1000000
//
// Add -history.seed N for other choices, -v for the counts of each store and
// layer, or a scenario's name, as in -run NoStaleReads/failover, to run it alone.
// A seed fixes each client's calls but not their interleaving, so a failure
// prints the order of events that it found.
package history
