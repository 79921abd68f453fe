package storetest_test

import (
	"testing"

	"github.com/tagevict/tagevict/versioned/kv"
	"github.com/tagevict/tagevict/versioned/storetest"
)

func ExampleRunBackend() {
	// In a test file, this is func TestMyBackend(t *testing.T).
	_ = func(t *testing.T) {
		storetest.RunBackend(t, kv.NewMemory(kv.MemoryOptions{}))
	}
}
