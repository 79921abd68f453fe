package manifest

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// BenchmarkLookup shows that the cost of a call does not follow the size of the
// manifest. Each path has four tags: its own, two that ten paths share, and one
// that all share.
func BenchmarkLookup(b *testing.B) {
	for _, pairs := range []int{10_000, 1_000_000} {
		b.Run(fmt.Sprint("pairs=", pairs), func(b *testing.B) {
			ctx, client := b.Context(), testserver.Redis(b).Client(b)
			must := func(err error) {
				if err != nil {
					b.Fatal(err)
				}
			}
			m, err := New(ctx, client, Options{})
			must(err)
			defer m.Close()
			remembering, err := New(ctx, client, Options{MemoryBytes: 64 << 20})
			must(err)
			defer remembering.Close()

			paths := numbered("/products/", pairs/4)
			all := make([]Pair, 0, pairs)
			for i, path := range paths {
				for _, tag := range []string{fmt.Sprint("product:", i), fmt.Sprint("category:", i/10), fmt.Sprint("brand:", i/10), "site"} {
					all = append(all, Pair{Tag: tag, Path: path})
				}
			}
			must(m.Add(ctx, all...))

			modified := time.Now()
			anyPath := func() string { return paths[rand.IntN(len(paths))] }
			run := func(name string, call func() error) {
				b.Run(name, func(b *testing.B) {
					for b.Loop() {
						if err := call(); err != nil {
							b.Fatal(err)
						}
					}
				})
			}
			run("PING", func() error { return client.Do(ctx, client.B().Ping().Build()).Error() })
			run("Check", func() error { _, err := m.Check(ctx, anyPath(), modified); return err })
			run("CheckInMemory", func() error { _, err := remembering.Check(ctx, paths[rand.IntN(100)], modified); return err })
			pages := make([]Page, 100)
			run("CheckMany100", func() error {
				for i := range pages {
					pages[i] = Page{anyPath(), modified}
				}
				_, err := m.CheckMany(ctx, pages...)
				return err
			})
			run("Tags", func() error { _, err := m.Tags(ctx, anyPath()); return err })
			run("Paths10", func() error {
				for _, err := range m.Paths(ctx, fmt.Sprint("category:", rand.IntN(len(paths)/10))) {
					if err != nil {
						return err
					}
				}
				return nil
			})
			run("PurgeAllPaths", func() error { _, err := m.Purge(ctx, "site"); return err })
		})
	}
}
