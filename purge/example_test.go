package purge_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/tagset"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// connect stands for your own client of Redis.
func connect() (client rueidis.Client, stop func()) {
	server := must(miniredis.Run())
	client = must(rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{server.Addr()}, DisableCache: true, ForceSingleClient: true}))
	return client, func() { client.Close(); server.Close() }
}

// printer stands for a CDN.
var printer = purge.TargetFunc(func(_ context.Context, tags ...string) (int, error) {
	fmt.Println("cdn purges", tags)
	return 0, nil
})

func Example() {
	ctx := context.Background()
	client, stop := connect()
	defer stop()
	store := must(tagset.New(ctx, client, tagset.Options{Namespace: "shop"}))
	defer store.Close()
	events := must(purge.NewStream(client, purge.StreamOptions{}))
	_ = store.Set(ctx, "/products/42", []byte("<html>"), time.Hour, "product:42")

	purger := must(purge.New(purge.Options{Stages: []purge.Stage{
		{{Name: "data", Target: store}},
		{{Name: "cdn", Target: printer}, {Name: "events", Target: events}},
	}}))
	defer purger.Close(ctx)

	result, _ := purger.PurgeWithResult(ctx, "product:42")
	for _, target := range result.Targets {
		fmt.Println(target.Name, target.Status, target.Removed)
	}
	// Output:
	// cdn purges [product:42]
	// data done 1
	// cdn done 0
	// events done 0
}

func ExamplePurger_Close() {
	down := purge.TargetFunc(func(context.Context, ...string) (int, error) { return 0, errors.New("bad gateway") })
	purger := must(purge.New(purge.Options{Stages: []purge.Stage{{{Name: "cdn", Target: down}}}, Logger: slog.New(slog.DiscardHandler)}))

	_, err := purger.Purge(context.Background(), "product:42")
	fmt.Println("queued:", errors.Is(err, purge.ErrQueued))

	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Millisecond)
	defer cancel()
	left, _ := purger.Close(ctx)
	fmt.Println("left:", left[0].Target, left[0].Tags)
	// Output:
	// queued: true
	// left: cdn [product:42]
}

func ExampleBatch() {
	ctx := context.Background()
	purger := must(purge.New(purge.Options{Stages: []purge.Stage{{{Target: printer}}}}))
	defer purger.Close(ctx)
	commit := func() error { fmt.Println("commit"); return nil } // tx.Commit of a *sql.Tx

	batch := purger.Batch()
	defer batch.Discard()
	_ = batch.Add("product:42")
	_ = batch.Add("category:7", "product:42")
	result := must(batch.Commit(ctx, commit))
	fmt.Println(result.Status)
	// Output:
	// commit
	// cdn purges [category:7 product:42]
	// done
}

func ExampleStream_Subscribe() {
	ctx := context.Background()
	client, stop := connect()
	defer stop()
	store := must(tagset.New(ctx, client, tagset.Options{Namespace: "search"}))
	defer store.Close()
	_ = store.Set(ctx, "q=tea", []byte("[42]"), time.Hour, "product:42")

	// Another service publishes, even while this one is down.
	stream := must(purge.NewStream(client, purge.StreamOptions{}))
	_ = stream.Publish(ctx, purge.Event{Type: "product", ID: "42", Reason: "price-updated"})

	handled := make(chan purge.Event, 1)
	subscription := must(stream.Subscribe(ctx, purge.SubscribeOptions{
		Group:   "search",
		Target:  store,
		OnEvent: func(_ context.Context, event purge.Event) error { handled <- event; return nil },
	}))
	defer subscription.Close()

	fmt.Println((<-handled).Reason)
	_, cached, _ := store.Get(ctx, "q=tea")
	fmt.Println("cached:", cached)
	// Output:
	// price-updated
	// cached: false
}

func ExamplePubSub_Changes() {
	ctx := context.Background()
	client, stop := connect()
	defer stop()
	pubsub := must(purge.NewPubSub(client, purge.PubSubOptions{}))

	since := must(pubsub.Changes(ctx, time.Now())).Until
	_ = pubsub.Publish(ctx, purge.Event{Type: "product", ID: "42"})

	changes := must(pubsub.Changes(ctx, since))
	fmt.Println(changes.Complete, changes.Events[0].PurgeTags())
	fmt.Println(must(pubsub.ChangedSince(ctx, "product", "43", since)))
	// Output:
	// true [product:42]
	// false
}
