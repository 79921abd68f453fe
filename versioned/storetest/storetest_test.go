package storetest_test

import (
	"testing"

	"github.com/tagevict/tagevict/versioned/kv"
	"github.com/tagevict/tagevict/versioned/storetest"
)

func TestMemoryConforms(t *testing.T) {
	t.Parallel()
	storetest.RunBackend(t, kv.NewMemory(kv.MemoryOptions{}))
}

func TestABackendWithoutNoticesConforms(t *testing.T) {
	t.Parallel()
	storetest.RunBackend(t, struct{ kv.Backend }{kv.NewMemory(kv.MemoryOptions{})})
}
