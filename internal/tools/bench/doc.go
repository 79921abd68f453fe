// Package bench has the benchmarks that compare the stores and the cache with their
// peers. docs/performance.md has the commands and the figures.
package bench
