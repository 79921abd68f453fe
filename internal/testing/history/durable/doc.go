// Package durable is the history checker's PostgreSQL mode. It checks that once
// the outbox has drained past a commit, no read returns the value from before it.
//
// Writers in one process only commit to a real PostgreSQL, and a relay runs in
// another. The test reads through a cache on a real Redis, and through a stand-in
// for a CDN in front of that. In turn it kills the writers, the relay and PostgreSQL,
// restarts Redis from an old snapshot, has the CDN fail and hang, and makes
// migrations that fire no trigger.
//
// Each row has a version that only grows. A snapshot that shows a row, and nothing
// that waits for a stage, gives the lowest version that any later read of that row
// may return there.
//
// Each control lacks one guard, and must be clean until it meets that guard's fault.
//
// By default the test is short. This command goes on for 100,000 commits:
//
//	go test -C internal/testing/history/durable -v -history.commits 100000
package durable
