package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/internal/tools/baseline"
	"github.com/tagevict/tagevict/tagset"
)

const (
	namespace = "shop"
	ttl       = time.Hour
)

var (
	ctx   = context.Background()
	value = []byte(strings.Repeat("0123456789abcdef", 16))
)

// bench is the server, one client with default options, and the contestants.
type bench struct {
	rounds int
	chart  string

	server     *testserver.Process
	client     rueidis.Client
	ours       *tagset.Store
	recipe     *baseline.Recipe
	sequential *baseline.Sequential
}

func start(rounds int, chart string) *bench {
	b := &bench{rounds: rounds, chart: chart, server: must(testserver.Launch())}
	b.client = connect(b.server.Addr)
	b.ours = must(tagset.New(ctx, b.client, tagset.Options{Namespace: namespace}))
	b.recipe = baseline.NewRecipe(b.client, namespace+":")
	b.sequential = baseline.NewSequential(b.client, namespace+":")
	return b
}

func connect(addr string) rueidis.Client {
	return must(rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{addr}}))
}

func (b *bench) close() {
	check(b.ours.Close())
	b.client.Close()
	b.server.Close()
}

func (b *bench) do(words ...string) *rueidis.RedisMessage {
	msg := must(b.client.Do(ctx, b.client.B().Arbitrary(words...).Build()).ToMessage())
	return &msg
}

func (b *bench) flush() { b.do("FLUSHALL", "SYNC") }

func (b *bench) info(section string) map[string]string {
	fields := map[string]string{}
	for line := range strings.Lines(must(b.do("INFO", section).ToString())) {
		// Under RESP3 the text starts with "txt:", which is no field.
		if name, text, ok := strings.Cut(strings.TrimSpace(line), ":"); ok && name != "txt" {
			fields[name] = text
		}
	}
	return fields
}

func (b *bench) number(section, field string) float64 {
	return must(strconv.ParseFloat(b.info(section)[field], 64))
}

func (b *bench) serverCPU() time.Duration {
	return time.Duration((b.number("cpu", "used_cpu_sys") + b.number("cpu", "used_cpu_user")) * float64(time.Second))
}

// store is what all contestants have.
type store interface {
	Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error
	Get(ctx context.Context, key string) ([]byte, bool, error)
	Purge(ctx context.Context, tags ...string) (int, error)
}

// entries returns the standard entries: 256 bytes, with a tag of their own, one
// of a hundred, and one that all share.
func entries(first, n int) []tagevict.Entry {
	all := make([]tagevict.Entry, n)
	for i := range all {
		id := strconv.Itoa(first + i)
		all[i] = tagevict.Entry{Key: "page:" + id, Value: value, TTL: ttl, Tags: []string{"item:" + id, "group:" + strconv.Itoa((first+i)%100), "all"}}
	}
	return all
}

func set(s store, e *tagevict.Entry) { check(s.Set(ctx, e.Key, e.Value, e.TTL, e.Tags...)) }

func put(s store, all []tagevict.Entry) {
	parallel(min(64, len(all)), len(all), func(i int) { set(s, &all[i]) })
}

// fill writes n standard entries.
func fill(s store, n int) {
	const atOnce = 100_000
	for first := 0; first < n; first += atOnce {
		put(s, entries(first, min(atOnce, n-first)))
	}
}

func hit(s store, key string) {
	if _, ok, err := s.Get(ctx, key); !ok {
		panic(fmt.Sprintf("%s is a miss: %v", key, err))
	}
}

func purge(s store, want int, tag string) {
	if n := must(s.Purge(ctx, tag)); n != want {
		panic(fmt.Sprintf("a purge of %s removed %d entries, not %d", tag, n, want))
	}
}
