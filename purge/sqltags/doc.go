// Package sqltags gives cache entries their tags from the PostgreSQL queries that
// load them, so that no tag is written by hand.
//
//	config.ConnConfig.Tracer = sqltags.NewTracer(sqltags.Options{})
//
// The [Tracer] asks PostgreSQL for the plan of each statement that runs with the
// context of a loader or a cached page, once, and learns from it which rows and
// columns the statement reads. The outbox purges the same tags when those change:
//
//	tagctl pg install --database URL --auto
//	tagctl serve --database URL
//
// If the Tracer cannot vouch for a result, the entry is not stored, and the cache
// logs why. docs/sql.md is the guide.
package sqltags
