package manifest_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/tagset/manifest"
)

func Example() {
	must := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	ctx := context.Background()
	server, err := miniredis.Run()
	must(err)
	defer server.Close()
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{server.Addr()}, DisableCache: true, ForceSingleClient: true})
	must(err)
	defer client.Close()

	m, err := manifest.New(ctx, client, manifest.Options{Namespace: "shop", Build: "b42"})
	must(err)
	defer m.Close()

	built := time.Now() // taken before the pages read their data
	must(m.Record(ctx, "/products/42", "product:42", "category:7"))
	must(m.Record(ctx, "/products/43", "product:43", "category:7"))

	_, err = m.Purge(ctx, "product:42")
	must(err)

	for path, err := range m.Paths(ctx, "category:7") {
		must(err)
		decision, err := m.Check(ctx, path, built)
		must(err)
		fmt.Println(path, decision.Rebuild, decision.Reason)
	}
	// Output:
	// /products/42 true revalidated
	// /products/43 false fresh
}
