// Package compat tests that a process of each release can share a namespace with
// one of today's code. releases.txt lists the released commits.
package compat
