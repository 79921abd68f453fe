// Package history checks that a cache serves no stale reads.
//
// A [Workload] of seeded clients writes, reads and purges through a [Recorder],
// which notes when each call began and ended. Each cached [Value] says when it
// was read from the model [Database]. [Check] then flags every read of a value
// that a purge, Delete, Clear or Set had outdated before the read began, in any
// process and through any layer.
//
// GetOrLoad alone may return the entries of a soft purge, until its window ends.
//
// The tests run several processes against both stores, each bare, under a Cache,
// and under a Cache with a memory tier; also with large values, compression and
// other numbers of shards. Loaders are slow and nested. The faults are:
//
//   - of a server: restarts from a snapshot, failovers that lose changes, failovers
//     with WaitReplicas, a dead replica, SCRIPT FLUSH, eviction, a change of eviction
//     policy, and clocks that step or disagree;
//   - of a Cluster: slots that move, and a change of the number of shards;
//   - of the network: killed connections, stalls, dropped replies, purges that reach
//     one node late, and dropped or half-open subscriptions;
//   - of a process: one that is frozen or killed, also half-way through a purge.
//
// Package durable covers the outbox.
//
// A run fails unless its fault took effect and every process saw hits and purges.
// It also fails unless its controls, which each lack one guard, are caught: fills
// without tickets or without the hold, KeepAfterRollback, the usual recipe and
// unverified reads under eviction, soft purges whose window does not end, purges
// that do not wait for memory tiers, and a tier that ignores its lease.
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
