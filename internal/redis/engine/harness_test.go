package engine

import (
	"bytes"
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestMain(m *testing.M) { testserver.VerifyNoLeaks(m) }

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func numbered(prefix string, n int) []string {
	all := make([]string, n)
	for i := range all {
		all[i] = prefix + strconv.Itoa(i)
	}
	return all
}

func noise(size int) []byte {
	value := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8)}).Read(value)
	return value
}

// tap calls send, or does not, and returns the result that the engine is to see.
type tap func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult

// tapped shows a test each command before it is sent, and each reply. While it has a tap,
// it sends the commands of a pipeline one by one, so that the test can act between them.
type tapped struct {
	rueidis.Client
	tap atomic.Pointer[tap]
}

func (c *tapped) do(ctx context.Context, to rueidis.CoreClient, commands ...rueidis.Completed) (results []rueidis.RedisResult) {
	t := c.tap.Load()
	if t == nil || *t == nil {
		return to.DoMulti(ctx, commands...)
	}
	for _, command := range commands {
		results = append(results, (*t)(slices.Clone(command.Commands()), func() rueidis.RedisResult { return to.Do(ctx, command) }))
	}
	return results
}

func (c *tapped) Do(ctx context.Context, command rueidis.Completed) rueidis.RedisResult {
	return c.do(ctx, c.Client, command)[0]
}

func (c *tapped) DoMulti(ctx context.Context, commands ...rueidis.Completed) []rueidis.RedisResult {
	return c.do(ctx, c.Client, commands...)
}

func (c *tapped) Dedicate() (rueidis.DedicatedClient, func()) {
	conn, release := c.Client.Dedicate()
	return &tappedConn{conn, c}, release
}

type tappedConn struct {
	rueidis.DedicatedClient
	owner *tapped
}

func (c *tappedConn) Do(ctx context.Context, command rueidis.Completed) rueidis.RedisResult {
	return c.owner.do(ctx, c.DedicatedClient, command)[0]
}

func (c *tappedConn) DoMulti(ctx context.Context, commands ...rueidis.Completed) []rueidis.RedisResult {
	return c.owner.do(ctx, c.DedicatedClient, commands...)
}

// rig is an engine with calls that fail the test on an error.
type rig struct {
	*store.Client
	e       *Engine
	t       *testing.T
	tapped  *tapped
	admin   rueidis.Client
	metrics *sdkmetric.ManualReader
}

type options = store.Options

// open gives the engine a namespace of its own, unless the options name one.
func open(t *testing.T, client rueidis.Client, kind Kind, o options) *rig {
	t.Helper()
	r := &rig{t: t, tapped: &tapped{Client: client}, admin: client, metrics: sdkmetric.NewManualReader()}
	o.Namespace, o.Timeout = cmp.Or(o.Namespace, testserver.Namespace()), cmp.Or(o.Timeout, time.Minute)
	o.MeterProvider = sdkmetric.NewMeterProvider(sdkmetric.WithReader(r.metrics))
	var err error
	r.e, err = Open(t.Context(), r.tapped, Config{Options: o, Kind: kind, Migrate: true})
	ok(t, err)
	r.Client = r.e.Client()
	t.Cleanup(func() { _ = r.Close() })
	return r
}

// another opens the same namespace, as a second process would.
func (r *rig) another(o options) *rig {
	o.Namespace = r.e.config.Namespace
	return open(r.t, r.admin, r.e.config.Kind, o)
}

var kinds = []Kind{TagSets, Lazy}

// eachStore runs each test on both stores, with verified reads, on every kind of server.
func eachStore(t *testing.T, tests map[string]func(r *rig)) {
	t.Parallel()
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		client := server.Client(t)
		for _, kind := range kinds {
			for name, test := range tests {
				t.Run(string(kind)+"/"+name, func(t *testing.T) { test(open(t, client, kind, options{ReadMode: store.ReadVerified})) })
			}
		}
	})
}

func (r *rig) setTap(t tap) { r.tapped.tap.Store(&t) }

func (r *rig) do(words ...string) *rueidis.RedisMessage {
	r.t.Helper()
	return testserver.Do(r.t, r.admin, words...)
}

func (r *rig) shardOf(key string) *shard { return r.e.view.Load().shardOf(key) }

// keysOn returns n keys of the shard that is at a place in the layout.
func (r *rig) keysOn(place int, prefix string, n int) []string {
	v := r.e.view.Load()
	return slices.DeleteFunc(numbered(prefix, 20*n*len(v.shards)), func(key string) bool { return v.shardOf(key) != v.shards[place] })[:n]
}

func (r *rig) name(family keyname.Family, key string) string {
	return r.shardOf(key).name.Key(family, key)
}

// redisKeys returns the names of a family's keys on all primaries.
func (r *rig) redisKeys(family keyname.Family) (keys []string) {
	for _, node := range r.admin.Nodes() {
		found, _ := node.Do(r.t.Context(), node.B().Keys().Pattern(r.e.space.Pattern(family)).Build()).AsStrSlice()
		keys = append(keys, found...)
	}
	return keys
}

func (r *rig) set(keys []string, tags ...string) []string {
	r.t.Helper()
	entries := make([]store.Entry, len(keys))
	for i, key := range keys {
		entries[i] = store.Entry{Key: key, Tags: tags}
	}
	ok(r.t, r.SetMany(r.t.Context(), entries))
	return keys
}

func (r *rig) checked(found []store.Found, err error) []store.Found {
	r.t.Helper()
	for _, f := range found {
		err = cmp.Or(err, f.Err)
	}
	ok(r.t, err)
	return found
}

func (r *rig) read(keys ...string) []store.Found {
	r.t.Helper()
	return r.checked(r.Backend().Lookup(r.t.Context(), store.Query{Keys: keys, Details: true}))
}

func (r *rig) lease(keys ...string) []store.Found {
	r.t.Helper()
	return r.checked(r.Backend().Lease(r.t.Context(), keys, time.Hour))
}

func (r *rig) ticket(key string) store.Ticket {
	r.t.Helper()
	ticket, err := r.Ticket(r.t.Context(), key)
	ok(r.t, err)
	return ticket
}

// fill offers a loader's value to the fence.
func (r *rig) fill(ticket store.Ticket, tags ...string) store.Verdict {
	r.t.Helper()
	verdicts, err := r.Backend().Write(r.t.Context(), []store.Entry{{Key: ticket.Key, Tags: tags, Ticket: ticket, Fill: true}})
	ok(r.t, err)
	return verdicts[0]
}

func (r *rig) wantFill(want store.Verdict, ticket store.Ticket, tags ...string) {
	r.t.Helper()
	if got := r.fill(ticket, tags...); got != want {
		r.t.Errorf("the fill of %.20q under %.20q has the verdict %c, want %c", ticket.Key, tags, got, want)
	}
}

func (r *rig) purge(tags ...string) int {
	r.t.Helper()
	removed, err := r.Purge(r.t.Context(), tags...)
	ok(r.t, err)
	return removed
}

func (r *rig) wantLive(want int, keys ...string) {
	r.t.Helper()
	values, err := r.GetMany(r.t.Context(), keys...)
	if len(values) != want || err != nil {
		r.t.Errorf("%d of %d keys are live, %v; want %d", len(values), len(keys), err, want)
	}
}

// wantValue checks every way to read a key. nil stands for a miss.
func (r *rig) wantValue(key string, want []byte) {
	r.t.Helper()
	one, _, err := r.Get(r.t.Context(), key)
	ok(r.t, err)
	many, err := r.GetMany(r.t.Context(), key, "missing", key)
	ok(r.t, err)
	leased := r.lease(key)[0]
	ok(r.t, r.Backend().Renew(r.t.Context(), []string{key}, 0))
	for how, got := range map[string][]byte{"Get": one, "GetMany": many[key], "Lookup": r.read(key)[0].Value, "Lease": leased.Value} {
		if !bytes.Equal(got, want) {
			r.t.Errorf("%s of %s gave %d bytes, %.8q; want %d, %.8q", how, key, len(got), got, len(want), want)
		}
	}
}

// advance moves the shards' time on, as a server's clock would.
func (r *rig) advance(d time.Duration) {
	const script = `local before, skew, after = string.match(redis.call('GET', KEYS[1]), '^(%S+ %S+ %S+ %S+ %S+ )(%d+)(.*)')
		redis.call('SET', KEYS[1], before .. string.format('%.0f', skew + ARGV[1]) .. after)`
	for _, s := range r.e.view.Load().shards {
		err := r.admin.Do(r.t.Context(), r.admin.B().Eval().Script(script).Numkeys(1).Key(s.keys[1]).Arg(micros(d)).Build()).Error()
		if !rueidis.IsRedisNil(err) {
			r.t.Fatal(err)
		}
	}
}

// counted returns a counter's values by their attribute "cause", or under "".
func (r *rig) counted(name string) map[string]int64 {
	var collected metricdata.ResourceMetrics
	ok(r.t, r.metrics.Collect(r.t.Context(), &collected))
	counts := map[string]int64{}
	for _, scope := range collected.ScopeMetrics {
		for _, m := range scope.Metrics {
			if m.Name == name {
				for _, point := range m.Data.(metricdata.Sum[int64]).DataPoints {
					cause, _ := point.Attributes.Value("cause")
					counts[cause.AsString()] += point.Value
				}
			}
		}
	}
	return counts
}

// commandCalls returns how often a server has run each command.
func commandCalls(t *testing.T, client rueidis.Client) map[string]int {
	calls := map[string]int{}
	for field, text := range testserver.Info(t, client, "commandstats") {
		count, _, _ := strings.Cut(strings.TrimPrefix(text, "calls="), ",")
		calls[strings.TrimPrefix(field, "cmdstat_")], _ = strconv.Atoi(count)
	}
	return calls
}

func isScript(words []string) bool { return strings.HasPrefix(words[0], "EVAL") }

// isStep reports a step of a purge.
func isStep(words []string) bool {
	return isScript(words) && len(words) > 10 && slices.Contains([]string{"hard", "soft", "lazy", "clear"}, words[10])
}

// isDrain reports a step that has the hold of a drain.
func isDrain(words []string) bool { return isStep(words) && words[9] == micros(drainHold) }
