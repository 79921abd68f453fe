package baseline_test

import (
	"context"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/internal/tools/baseline"
)

type store interface {
	Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error
	Get(ctx context.Context, key string) ([]byte, bool, error)
	Purge(ctx context.Context, tags ...string) (int, error)
}

func TestBaselinesDoTheJobInTheirStatedRoundTrips(t *testing.T) {
	server, proxy := testserver.Redis(t).Proxied(t)
	client, ctx := server.Client(t), t.Context()
	for name, c := range map[string]struct {
		store
		setTrips, purgeTrips int
	}{
		"recipe":       {baseline.NewRecipe(client, "r:"), 1, 1},
		"on a Cluster": {baseline.ClusterRecipe{Recipe: baseline.NewRecipe(client, "c:")}, 1, 2},
	} {
		t.Run(name, func(t *testing.T) {
			if n, err := c.Purge(ctx, "unknown"); n != 0 || err != nil {
				t.Fatalf("Purge of an unknown tag = %d, %v", n, err)
			}
			for key, tag := range map[string]string{"a": "gone", "b": "gone", "c": "kept"} {
				before := proxy.RoundTrips()
				if err := c.Set(ctx, key, []byte(key), time.Hour, tag, "all"); err != nil {
					t.Fatal(err)
				}
				if trips := proxy.RoundTrips() - before; trips != c.setTrips {
					t.Errorf("Set took %d round trips, want %d", trips, c.setTrips)
				}
			}
			before := proxy.RoundTrips()
			if n, err := c.Purge(ctx, "gone"); n != 2 || err != nil {
				t.Errorf("Purge = %d, %v, want 2", n, err)
			}
			if trips := proxy.RoundTrips() - before; trips != c.purgeTrips {
				t.Errorf("Purge took %d round trips, want %d", trips, c.purgeTrips)
			}
			for key, want := range map[string]string{"a": "", "b": "", "c": "c"} {
				if got, ok, err := c.Get(ctx, key); string(got) != want || ok != (want != "") || err != nil {
					t.Errorf("Get(%q) = %q, %v, %v, want %q", key, got, ok, err, want)
				}
			}
		})
	}
}
