// Package outbox makes purges as durable as the PostgreSQL transactions that
// call for them: once a change has committed, its tags are purged, whatever
// crashes.
//
// [Install] adds a schema tagevict to the database, with an outbox table and
// triggers that write each changed row's tags to it in the changing transaction.
// SQL can add tags of its own:
//
//	select tagevict.purge('product:42', 'home')
//
// A [Relay] takes the tags from there to a purge.Target, and removes them once
// they are purged. A write path that must read its own writes purges at once as
// well: see [InTx].
//
// It needs PostgreSQL 14 or later, and no extension or superuser. It keeps no
// state in a session, so it works through PgBouncer in transaction mode.
package outbox
