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

// bench is the servers, one client with default options, and the contestants.
type bench struct {
	rounds int
	charts string // the directory to draw in, or ""

	server *testserver.Process // the only one, or a Cluster's first
	nodes  []*testserver.Process
	admins []rueidis.Client // one for each node

	client     rueidis.Client
	ours       *tagset.Store
	recipe     *baseline.Recipe
	sequential *baseline.Sequential
}

func start(rounds int, charts string) *bench {
	return open(rounds, charts, []*testserver.Process{must(testserver.Launch())})
}

// startCluster returns a bench on a Cluster of three primaries.
func (b *bench) startCluster() *bench {
	nodes := make([]*testserver.Process, 3)
	for i := range nodes {
		nodes[i] = must(testserver.Launch(testserver.ClusterArgs()...))
	}
	check(testserver.FormCluster(nodes))
	return open(b.rounds, b.charts, nodes)
}

func open(rounds int, charts string, nodes []*testserver.Process) *bench {
	b := &bench{rounds: rounds, charts: charts, server: nodes[0], nodes: nodes}
	for _, node := range nodes {
		b.admins = append(b.admins, must(rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{node.Addr}, ForceSingleClient: true})))
	}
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
	for i, node := range b.nodes {
		b.admins[i].Close()
		node.Close()
	}
}

// usual returns the recipe in the form that suits the servers.
func (b *bench) usual() store {
	if len(b.nodes) > 1 {
		return baseline.ClusterRecipe{Recipe: b.recipe}
	}
	return b.recipe
}

func do(client rueidis.Client, words ...string) *rueidis.RedisMessage {
	msg := must(client.Do(ctx, client.B().Arbitrary(words...).Build()).ToMessage())
	return &msg
}

func (b *bench) do(words ...string) *rueidis.RedisMessage { return do(b.admins[0], words...) }

func (b *bench) flush() {
	for _, admin := range b.admins {
		do(admin, "FLUSHALL", "SYNC")
	}
}

func info(client rueidis.Client, section string) map[string]string {
	fields := map[string]string{}
	for line := range strings.Lines(must(do(client, "INFO", section).ToString())) {
		// Under RESP3 the text starts with "txt:", which is no field.
		if name, text, ok := strings.Cut(strings.TrimSpace(line), ":"); ok && name != "txt" {
			fields[name] = text
		}
	}
	return fields
}

func (b *bench) info(section string) map[string]string { return info(b.admins[0], section) }

// number adds up fields of INFO over all nodes.
func (b *bench) number(section string, fields ...string) (sum float64) {
	for _, admin := range b.admins {
		all := info(admin, section)
		for _, field := range fields {
			sum += must(strconv.ParseFloat(all[field], 64))
		}
	}
	return sum
}

func (b *bench) serverCPU() time.Duration {
	return time.Duration(b.number("cpu", "used_cpu_sys", "used_cpu_user") * float64(time.Second))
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

func purge(s store, want int, tags ...string) {
	if n := must(s.Purge(ctx, tags...)); n != want {
		panic(fmt.Sprintf("a purge of %s removed %d entries, not %d", tags[0], n, want))
	}
}
