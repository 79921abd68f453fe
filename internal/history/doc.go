// Package history checks that caches serve no stale reads.
package history
