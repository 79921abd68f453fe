package engine

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestEachInvalidationIsRecordedOnce(t *testing.T) {
	t.Parallel()
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		e := open(t, server.Client(t), Config{Namespace: testserver.Namespace(), Actor: "shop", Timeout: time.Minute})
		keys := fill(t, e, "k", 5, "all")
		fill(t, e, "product", 2, "p")
		ctx := telemetry.WithReason(t.Context(), "sale")
		cancelled, cancel := context.WithCancel(ctx)
		cancel()
		_, _ = e.Purge(ctx, "p")
		_, _ = e.Purge(ctx, "")
		_, _ = e.Purge(cancelled, "all")
		_ = e.Delete(ctx, keys[0])
		_, _ = e.SoftPurge(ctx, time.Minute, "all")
		_, _ = e.Clear(ctx)
		ok(t, e.Close())

		records, _, err := purgehistory.Read(t.Context(), e.run, e.config.Namespace, time.Time{})
		ok(t, err)
		var got []string
		for _, r := range records {
			got = append(got, fmt.Sprintf("%v %v %d %v %v %s %s", r.Kind, r.Names, r.Deleted, r.Window, r.Incomplete, r.By, r.Reason))
		}
		slices.Sort(got)
		want := []string{
			"clear [] 4 0s false shop sale", "delete [k0] 1 0s false shop sale", "purge [all] 0 0s true shop sale",
			"purge [p] 2 0s false shop sale", "soft-purge [all] 4 1m0s false shop sale",
		}
		if !slices.Equal(got, want) {
			t.Errorf("the history is\n%q, want\n%q", got, want)
		}
	})
}
