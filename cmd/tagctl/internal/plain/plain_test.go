package plain

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// fixture is a layout with one tag, "t".
type fixture struct {
	*Layout
	t      *testing.T
	client rueidis.Client
	keys   []string
}

func fill(t *testing.T, client rueidis.Client, members int) *fixture {
	f := &fixture{Layout: New(runner.New(client, 0), testserver.Namespace()+":tag:"), t: t, client: client}
	f.add(members)
	return f
}

func (f *fixture) add(members int) {
	var writes rueidis.Commands
	for range members {
		key := fmt.Sprintf("%s page %d", f.prefix, len(f.keys))
		f.keys = append(f.keys, key)
		writes = append(writes, f.client.B().Set().Key(key).Value("v").Build())
	}
	writes = append(writes, f.client.B().Sadd().Key(f.prefix+"t").Member(f.keys[len(f.keys)-members:]...).Build())
	for _, result := range f.client.DoMulti(f.t.Context(), writes...) {
		if err := result.Error(); err != nil {
			f.t.Fatal(err)
		}
	}
}

func (f *fixture) alive(keys ...string) (n int64) {
	for _, reply := range f.each(f.t.Context(), "EXISTS", keys) {
		one, err := reply.Message.AsInt64()
		if err != nil {
			f.t.Fatal(reply.Err, err)
		}
		n += one
	}
	return n
}

// beforeSREM runs a hook at the worst moment of a step on a Cluster.
type beforeSREM struct {
	rueidis.Client
	hook func()
}

func (c beforeSREM) Do(ctx context.Context, command rueidis.Completed) rueidis.RedisResult {
	if command.Commands()[0] == "SREM" {
		c.hook()
	}
	return c.Client.Do(ctx, command)
}

func TestPlainLayout(t *testing.T) {
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		client, ctx, quiet := server.Client(t), t.Context(), func(int) {}

		t.Run("keys lists the live members", func(t *testing.T) {
			f := fill(t, client, 600)
			testserver.Do(t, client, "DEL", f.keys[0])
			var got []string
			for key, err := range f.Keys(ctx, "t") {
				if err != nil {
					t.Fatal(err)
				}
				got = append(got, key)
			}
			slices.Sort(got)
			if want := slices.Sorted(slices.Values(f.keys[1:])); !slices.Equal(slices.Compact(got), want) {
				t.Errorf("got %d keys, want %d", len(got), len(want))
			}
		})

		t.Run("a cancelled purge took a bounded step and can be repeated", func(t *testing.T) {
			f, other := fill(t, client, 1500), fill(t, client, 1)
			cancelled, cancel := context.WithCancel(ctx)
			defer cancel()
			first, err := f.Purge(cancelled, func(int) { cancel() }, "t")
			if first == 0 || first > 500 || !errors.Is(err, tagevict.ErrIncomplete) || !errors.Is(err, context.Canceled) {
				t.Fatalf("deleted %d, %v", first, err)
			}
			second, err := f.Purge(ctx, quiet, "unknown", "t")
			if left := f.alive(append(f.keys, f.prefix+"t")...); first+second != 1500 || err != nil || left != 0 || other.alive(other.keys...) != 1 {
				t.Errorf("deleted %d and %d, %v; %d keys are left", first, second, err, left)
			}
		})

		t.Run("a purge ends while writers add", func(t *testing.T) {
			f := fill(t, client, 600)
			steps := 0
			_, err := f.Purge(ctx, func(int) {
				if steps++; steps > 100 {
					t.Fatal("the purge does not end")
				}
				f.add(20)
			}, "t")
			// The cursor of miniredis is an offset, and makes no promise under writes.
			if left := f.alive(f.keys[:600]...); err != nil || left != 0 && server.Mini == nil {
				t.Errorf("%d earlier keys are left, %v", left, err)
			}
		})

		t.Run("a key of another type is named and kept", func(t *testing.T) {
			f := fill(t, client, 1)
			testserver.Do(t, client, "SET", f.prefix+"text", "v")
			if _, err := f.Purge(ctx, quiet, "text"); err == nil || !strings.Contains(err.Error(), `text" is not a set`) || f.alive(f.prefix+"text") != 1 {
				t.Error(err)
			}
		})

		if len(server.Nodes) > 1 {
			t.Run("a key rewritten within a step does not outlive its membership", func(t *testing.T) {
				f := fill(t, client, 1)
				f.runner = runner.New(beforeSREM{client, func() { testserver.Do(t, client, "SET", f.keys[0], "again") }}, 0)
				if _, err := f.Purge(ctx, quiet, "t"); err != nil || f.alive(f.keys...) != 0 {
					t.Errorf("the key is left, %v", err)
				}
			})
		}
	})
}

func TestCheckGuardsOtherLayouts(t *testing.T) {
	for _, c := range [][2]string{{"", "t"}, {"tag:", ""}, {"te:shop:{nbd}t:", "a"}, {"te:", "shop:{nbd}tags"}} {
		if err := Check(c[0], c[1]); !errors.Is(err, tagevict.ErrInvalid) {
			t.Errorf("%q: %v", c, err)
		}
	}
	if err := Check("te:", "product:42"); err != nil {
		t.Error(err)
	}
}
