package conformance

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict/versioned/kv"
)

// RunBackend checks a backend's own methods, as parallel subtests of t.
func RunBackend(t *testing.T, backend kv.Backend) {
	t.Helper()
	for _, name := range slices.Sorted(maps.Keys(backendCases)) {
		t.Run("backend: "+name, func(t *testing.T) {
			t.Parallel()
			backendCases[name](backendRig{&rig{T: t}, backend}, "storetest-"+rand.Text())
		})
	}
}

type backendRig struct {
	*rig
	backend kv.Backend
}

func (b backendRig) values(keys ...string) [][]byte {
	b.Helper()
	values, err := b.backend.Get(b.Context(), keys)
	b.check(err)
	if len(values) != len(keys) {
		b.Fatalf("Get returned %d values for %d keys", len(values), len(keys))
	}
	return values
}

// want checks the keys' values. An empty one stands for a missing key.
func (b backendRig) want(keys []string, want ...string) {
	b.Helper()
	for i, value := range b.values(keys...) {
		if string(value) != want[i] || want[i] == "" && value != nil {
			b.Fatalf("key %d holds %q, want %q", i+1, value, want[i])
		}
	}
}

func (b backendRig) swap(swaps ...kv.Swap) []bool {
	b.Helper()
	swapped, err := b.backend.CompareAndSwap(b.Context(), swaps)
	b.check(err)
	return swapped
}

func item(key, value string, ttl time.Duration) kv.Item {
	return kv.Item{Key: key, Value: []byte(value), TTL: ttl}
}

var backendCases = map[string]func(b backendRig, key string){
	"keys and values are any bytes": func(b backendRig, key string) {
		key += strings.Repeat("\xff", 4199-len(key))
		keys := []string{key + "\x00", key + " ", key + "*"}
		b.check(b.backend.Set(b.Context(), []kv.Item{item(keys[0], "\x00", long), item(keys[2], "\xff\r\n", long)}))
		b.want(keys, "\x00", "", "\xff\r\n")
		b.check(b.backend.Delete(b.Context(), keys[1:]))
		b.want(keys, "\x00", "", "")
	},
	"a swap stores only over the value that it names": func(b backendRig, key string) {
		keys := numbered(key, 5)
		b.check(b.backend.Set(b.Context(), []kv.Item{item(keys[0], "1", long), item(keys[1], "1", long), item(keys[2], "1", long)}))
		swapped := b.swap(
			kv.Swap{Item: item(keys[0], "new", long), Old: []byte("1")},
			kv.Swap{Item: item(keys[1], "new", long), Old: []byte("1.0")},
			kv.Swap{Item: item(keys[2], "new", long)},
			kv.Swap{Item: item(keys[3], "new", long)},
			kv.Swap{Item: item(keys[4], "new", long), Old: []byte("1")},
		)
		if want := []bool{true, false, false, true, false}; !slices.Equal(swapped, want) {
			b.Fatalf("swapped %v, want %v", swapped, want)
		}
		b.want(keys, "new", "1", "1", "new", "")
	},
	"concurrent swaps lose no update": func(b backendRig, key string) {
		const writers, each = 4, 25
		var wg sync.WaitGroup
		for range writers {
			wg.Go(func() {
				for done, deadline := 0, time.Now().Add(patience); done < each && time.Now().Before(deadline); {
					swapped, err := increment(b.Context(), b.backend, key)
					if err != nil {
						b.Error(err)
						return
					}
					if swapped {
						done++
					}
				}
			})
		}
		wg.Wait()
		b.want([]string{key}, fmt.Sprint(writers*each))
	},
	"each write replaces the TTL, and expired keys go": func(b backendRig, key string) {
		keys := numbered(key, 4)
		const brief = 10 * time.Millisecond
		b.check(b.backend.Set(b.Context(), []kv.Item{item(keys[0], "old", brief), item(keys[1], "old", 0)}))
		b.check(b.backend.Set(b.Context(), []kv.Item{item(keys[0], "kept", 0), item(keys[2], "set", brief)}))
		b.swap(kv.Swap{Item: item(keys[1], "swapped", brief), Old: []byte("old")})
		b.swap(kv.Swap{Item: item(keys[3], "created", brief)})
		eventually(b.T, "the keys expire", func() bool { return len(bytes.Join(b.values(keys[1:]...), nil)) == 0 })
		b.want(keys[:1], "kept")
		if !b.swap(kv.Swap{Item: item(keys[2], "again", brief)})[0] {
			b.Fatal("an expired key does not count as missing in a swap")
		}
	},
}

func increment(ctx context.Context, backend kv.Backend, key string) (swapped bool, err error) {
	values, err := backend.Get(ctx, []string{key})
	if err != nil {
		return false, err
	}
	n, _ := strconv.Atoi(string(values[0]))
	results, err := backend.CompareAndSwap(ctx, []kv.Swap{{Item: item(key, fmt.Sprint(n+1), long), Old: values[0]}})
	return err == nil && results[0], err
}
