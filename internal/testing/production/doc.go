// Package production has only tests. They use the public API on real servers
// that are full, evicting, sharded, restricted or failing over, and show that
// the promises of docs/guarantees.md hold there.
package production
