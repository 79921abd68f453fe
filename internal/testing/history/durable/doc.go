// Package durable is the history checker's PostgreSQL mode. It checks that once
// the outbox has drained past a commit, no read returns the value from before it.
//
// Writers in one process only commit to a real PostgreSQL, and a relay runs in
// another. The test reads through a cache on a real Redis, and kills the writers,
// the relay, Redis and PostgreSQL in turn. Each row has a version that only
// grows. A snapshot that shows a row, and no tag of it in the outbox, gives the
// lowest version that any later read of that row may return.
//
// The control has no outbox: its writers purge after each commit. It must be
// clean while they stop in order, and be caught once they are killed.
//
// By default the test is short. This command goes on for 100,000 commits:
//
//	go test -C internal/testing/history/durable -v -history.commits 100000
package durable
