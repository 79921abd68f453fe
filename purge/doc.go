// Package purge carries one invalidation to every cache that needs it, and does
// not lose it quietly.
//
// Within a process, a [Purger] sends tags to its targets in stages and retries
// what failed. It can purge softly, and run its later stages in the background.
// A [Batch] holds tags back until a transaction has committed.
//
// Between services, an [Event] travels over [PubSub], which is best effort, or
// over a [Stream], which delivers at least once. Both are targets for a Purger,
// and both are read with the same [SubscribeOptions].
package purge
