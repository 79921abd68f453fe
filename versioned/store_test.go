package versioned_test

import (
	"fmt"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/alicebob/miniredis/v2/server"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/versioned"
)

// lazyRig is a lazy store on Redis in a fresh namespace.
type lazyRig struct {
	*versioned.Store
	t      *testing.T
	client rueidis.Client
	space  keyname.Space
}

func newLazyRig(t *testing.T, client rueidis.Client) lazyRig {
	namespace := testserver.Namespace()
	lazy := must(versioned.NewStore(t.Context(), client, versioned.Options{Namespace: namespace, Timeout: time.Minute}))(t)
	t.Cleanup(func() { check(t, lazy.Close()) })
	return lazyRig{lazy, t, client, keyname.Lazy(namespace)}
}

func (r lazyRig) set(ttl time.Duration, tag string, keys ...string) {
	r.t.Helper()
	entries := make([]tagevict.Entry, len(keys))
	for i, key := range keys {
		entries[i] = tagevict.Entry{Key: key, TTL: ttl, Tags: []string{tag}}
	}
	check(r.t, r.SetMany(r.t.Context(), entries))
}

func (r lazyRig) want(hits int, keys ...string) {
	r.t.Helper()
	if values := must(r.GetMany(r.t.Context(), keys...))(r.t); len(values) != hits {
		r.t.Fatalf("%d of %q are hits, want %d", len(values), keys, hits)
	}
}

// stored returns the Redis keys of a family, from all nodes.
func (r lazyRig) stored(family keyname.Family) (keys []string) {
	for _, node := range r.client.Nodes() {
		keys = append(keys, must(testserver.Do(r.t, node, "KEYS", r.space.Pattern(family)).AsStrSlice())(r.t)...)
	}
	return keys
}

// purgeRound purges a tag between writes and between a ticket and its fill.
func (r lazyRig) purgeRound(keys ...string) {
	r.t.Helper()
	ctx := r.t.Context()
	fill := func(ticket tagevict.Ticket) bool { return must(r.SetFenced(ctx, ticket, nil, time.Minute, "a"))(r.t) }
	r.set(time.Minute, "a", keys...)
	r.want(len(keys), keys...)
	var tickets []tagevict.Ticket
	for _, key := range keys {
		tickets = append(tickets, must(r.Ticket(ctx, key))(r.t))
	}
	must(r.Purge(ctx, "a"))(r.t)
	for i, key := range keys {
		r.want(0, key)
		if fill(tickets[i]) || !fill(must(r.Ticket(ctx, key))(r.t)) {
			r.t.Fatalf("%s: an outdated fill was stored, or a current one refused", key)
		}
		r.want(i+1, keys...)
	}
}

func TestLazyStoreOnAFrozenClock(t *testing.T) {
	t.Parallel()
	server := testserver.Miniredis(t)
	server.Mini.SetTime(time.Now())
	r := newLazyRig(t, server.Client(t))
	for range 3 {
		r.purgeRound("k", "other")
	}
	r.loseMarkers("DEL")
}

// loseMarkers runs a command on the markers of a tag.
func (r lazyRig) loseMarkers(command string, args ...string) {
	r.t.Helper()
	r.set(time.Hour, "a", "k")
	r.want(1, "k")
	for _, marker := range r.stored(keyname.Markers) {
		testserver.Do(r.t, r.client, append([]string{command, marker}, args...)...)
	}
	// The marker is made anew before a read can delete the entry.
	r.set(time.Hour, "a", neighbourOf("k"))
	r.want(0, "k")
	r.want(1, neighbourOf("k"))
}

// neighbourOf returns another key of the same shard, on a Cluster of three primaries.
func neighbourOf(key string) string {
	for i := 0; ; i++ {
		if other := strconv.Itoa(i); keyname.Place(other, 3) == keyname.Place(key, 3) {
			return other
		}
	}
}

func TestLazyMarkers(t *testing.T) {
	eachServer(t, func(t *testing.T, server *testserver.Server) {
		client := server.Client(t)
		t.Run("an evicted or expired one revives nothing", func(t *testing.T) {
			r := newLazyRig(t, client)
			r.loseMarkers("DEL")
			r.loseMarkers("PEXPIREAT", "1")
		})
		t.Run("they outlive their longest entry, but not for long", func(t *testing.T) {
			r := newLazyRig(t, client)
			wantLife := func(life time.Duration) {
				t.Helper()
				markers := r.stored(keyname.Markers)
				for _, marker := range markers {
					left := time.Duration(must(testserver.Do(t, client, "PTTL", marker).AsInt64())(t)) * time.Millisecond
					entry := must(r.Backend().Lookup(t.Context(), store.Query{Keys: []string{"k"}, Details: true}))(t)[0]
					if left < entry.TTL || entry.TTL < life-time.Minute || left > 2*life {
						t.Fatalf("%s has %v left, and its entry %v", marker, left, entry.TTL)
					}
				}
				if len(markers) != 1 {
					t.Fatalf("the markers are %q", markers)
				}
			}
			r.set(time.Minute, "a", neighbourOf("k"))
			r.set(time.Hour, "a", "k")
			r.set(time.Minute, "a", neighbourOf("k"))
			wantLife(time.Hour)
			r.set(5*time.Hour, "a", "k")
			wantLife(5 * time.Hour)
		})
		t.Run("a read reclaims a purged entry that has no TTL", func(t *testing.T) {
			r := newLazyRig(t, client)
			r.set(tagevict.NoExpiry, "a", "k")
			must(r.Purge(t.Context(), "a"))(t)
			r.want(0, "k")
			if left := r.stored(keyname.Entries); len(left) != 0 {
				t.Fatalf("%q is still held", left)
			}
		})
	})
}

func TestLazyMarkersAreReclaimed(t *testing.T) {
	t.Parallel()
	server := testserver.Miniredis(t)
	r := newLazyRig(t, server.Client(t))
	for _, name := range numbered("n", 10) {
		r.set(time.Hour, name, name)
	}
	before := len(r.stored(keyname.Markers))
	server.Mini.FastForward(2 * time.Hour)
	if left := r.stored(keyname.Markers); before < 10 || len(left) != 0 {
		t.Fatalf("of %d markers, %q are left", before, left)
	}
}

// joinAsCluster makes each miniredis report that they share the slots.
func joinAsCluster(nodes ...*miniredis.Miniredis) {
	for _, node := range nodes {
		node.Server().SetPreHook(func(c *server.Peer, command string, args ...string) bool {
			if command != "CLUSTER" {
				return false
			}
			c.WriteLen(len(nodes))
			for i, node := range nodes {
				host, port, _ := net.SplitHostPort(node.Addr())
				number, _ := strconv.Atoi(port)
				first, last := i*16384/len(nodes), (i+1)*16384/len(nodes)-1
				if args[0] == "SLOTS" {
					c.WriteRaw(fmt.Sprintf("*3\r\n:%d\r\n:%d\r\n*2\r\n+%s\r\n:%d\r\n", first, last, host, number))
					continue
				}
				c.WriteMapLen(2) // CLUSTER SHARDS
				c.WriteBulk("slots")
				c.WriteLen(2)
				c.WriteInt(first)
				c.WriteInt(last)
				c.WriteBulk("nodes")
				c.WriteLen(1)
				c.WriteMapLen(4)
				for _, word := range []string{"endpoint", host, "role", "master", "health", "online", "port"} {
					c.WriteBulk(word)
				}
				c.WriteInt(number)
			}
			return true
		})
	}
}

func TestLazyStoreOnNodesWhoseClocksDiffer(t *testing.T) {
	t.Parallel()
	first, second := miniredis.RunT(t), miniredis.RunT(t)
	joinAsCluster(first, second)
	r := newLazyRig(t, testserver.Connect(t, rueidis.ClientOption{InitAddress: []string{first.Addr()}, DisableCache: true}))
	// In the second round, one clock has also been set back by two days.
	for _, skew := range []time.Duration{24 * time.Hour, -24 * time.Hour} {
		first.SetTime(time.Now().Add(skew))
		second.SetTime(time.Now().Add(-skew))
		r.purgeRound(numbered("k", 5)...)
	}
	for _, node := range []*miniredis.Miniredis{first, second} {
		if !strings.Contains(strings.Join(node.Keys(), " "), "}e:k") {
			t.Fatal("a node holds no entry")
		}
	}
}

func TestALazyReadIsOneRoundTripWhateverItsTags(t *testing.T) {
	t.Parallel()
	view, proxy := sharedRedis(t).Proxied(t)
	r := newLazyRig(t, view.Client(t))
	for _, n := range []int{1, 10, 100} {
		check(t, r.Set(t.Context(), "k", nil, 0, numbered("t", n)...))
		// The store's look at its record may fall into any one count.
		testserver.Eventually(t, "a read with "+strconv.Itoa(n)+" tags takes one round trip", func() bool {
			before := proxy.RoundTrips()
			r.want(1, "k")
			return proxy.RoundTrips()-before == 1
		})
	}
}

func TestALazyPurgeRunsTheSameCommandsWhateverItsSize(t *testing.T) {
	t.Parallel()
	r := newLazyRig(t, testserver.Redis(t).Client(t))
	commands := func() int {
		return must(strconv.Atoi(testserver.Info(t, r.client, "stats")["total_commands_processed"]))(t)
	}
	cost := func(keys []string) int {
		r.set(time.Hour, "a", keys...)
		before := commands()
		must(r.Purge(t.Context(), "a"))(t)
		spent := commands() - before
		r.want(0, keys[0], keys[len(keys)-1])
		return spent
	}
	cost(numbered("k", 1)) // loads the script
	// A keep-alive, or the store's look at its record, may fall into any one count.
	testserver.Eventually(t, "5,000 entries take as many commands as 10", func() bool {
		return cost(numbered("k", 10)) == cost(numbered("k", 5000))
	})
}
