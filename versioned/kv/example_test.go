package kv_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
)

// A Memory with a clock of its own lets a test skip ahead.
func ExampleNewMemory() {
	ctx, now := context.Background(), time.Now()
	backend := kv.NewMemory(kv.MemoryOptions{Now: func() time.Time { return now }})
	store, err := versioned.NewStoreOn(backend, versioned.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()

	if err := store.Set(ctx, "greeting", []byte("hello"), time.Hour); err != nil {
		log.Fatal(err)
	}
	now = now.Add(time.Hour)
	_, ok, err := store.Get(ctx, "greeting")
	fmt.Println(ok, err)
	// Output: false <nil>
}
