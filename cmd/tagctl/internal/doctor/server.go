package doctor

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/display"
)

const (
	oldestMajor = 7

	// nearlyFull is the share of maxmemory, in percent, that earns a warning
	// on a server that does not evict.
	nearlyFull = 90
)

var errNoNode = errors.New("no primary answers")

// node is what one server says about itself. What it keeps secret is empty.
type node struct {
	addr string
	on   string // names it in a message, if there are others
	run  *runner.Runner

	product, version string
	replica          bool
	info             runner.Info
	err              error // why there is no info
}

func (x *exam) askNodes(ctx context.Context) {
	var wg sync.WaitGroup
	clients := x.ns.Runner.Client().Nodes()
	for addr, client := range clients {
		n := &node{addr: addr, run: runner.New(client, x.ns.Runner.Timeout())}
		if x.nodes = append(x.nodes, n); len(clients) > 1 {
			n.on = " on " + addr
		}
		wg.Go(func() { n.ask(ctx) })
	}
	wg.Wait()
	slices.SortFunc(x.nodes, func(a, b *node) int { return cmp.Compare(a.addr, b.addr) })
	silent := func(n *node) bool { return errors.Is(n.err, store.ErrUnavailable) }
	x.silent = slices.DeleteFunc(slices.Clone(x.nodes), func(n *node) bool { return !silent(n) })
	x.nodes = slices.DeleteFunc(x.nodes, silent)
}

// ask takes the version from HELLO, which no ACL can deny, rather than from INFO.
func (n *node) ask(ctx context.Context) {
	replies := n.run.DoAll(ctx, []runner.Call{{Command: "HELLO", Repeatable: true}, {Command: "INFO", Repeatable: true}})
	hello, _ := replies[0].Message.AsMap()
	field := func(name string) string {
		value := hello[name]
		text, _ := value.ToString()
		return text
	}
	text, _ := replies[1].Message.ToString()
	n.info, n.err = runner.ParseInfo(text), replies[1].Err
	n.product = cmp.Or(field("server"), n.info["server_name"], "redis")
	n.version = cmp.Or(field("version"), n.info["valkey_version"], n.info["redis_version"])
	n.replica = field("role") == "replica" || n.info["role"] == "slave"
}

func (x *exam) primaries() []*node {
	return slices.DeleteFunc(slices.Clone(x.nodes), func(n *node) bool { return n.replica })
}

// replicas counts them. Only a Cluster's client knows them itself.
func (x *exam) replicas() (replicas int) {
	for _, n := range x.primaries() {
		replicas += int(n.info.Int("connected_slaves"))
	}
	return replicas
}

// emulated reports miniredis, whose INFO has nothing about the server.
func (x *exam) emulated() bool {
	return x.stores.Status().Emulated || len(x.nodes) > 0 && x.nodes[0].product == "miniredis"
}

func (x *exam) server(context.Context) error {
	const upgrade = "Use Redis 7.0 or later, or Valkey, with Lua scripts enabled."
	if x.emulated() {
		return x.find(OK, "", "an emulated server, miniredis, good for tests and demonstrations")
	}
	var versions []string
	for _, n := range x.nodes {
		major, _, _ := strings.Cut(n.version, ".")
		if number, err := strconv.Atoi(major); err != nil {
			return x.find(Unknown, "Make sure that it is Redis 7.0 or later, or Valkey.", "the server does not tell its version%s", n.on)
		} else if number < oldestMajor {
			return x.find(Danger, upgrade, "%s %s%s is too old", n.product, n.version, n.on)
		}
		versions = append(versions, n.product+" "+n.version)
	}
	shape := "one primary"
	switch {
	case len(x.nodes) == 0 && len(x.silent) > 0:
		return x.find(Danger, "Check that the server runs and that no slow command holds it.", "%v", x.silent[0].err)
	case !x.ns.Runner.Cluster() && len(x.primaries()) == 0:
		return x.find(Danger, "Connect to its primary.", "it is a replica, which may lag and cannot be purged")
	case errors.Is(x.unreadable, store.ErrUnsupported):
		return x.find(Danger, upgrade, "%v", x.unreadable)
	case x.ns.Runner.Cluster():
		shape = "a Cluster of " + count(len(x.primaries()), "primary", "primaries")
	}
	if replicas := x.replicas(); replicas > 0 {
		shape += " and " + count(replicas, "replica", "replicas")
	}
	return x.find(OK, "", "%s, %s", strings.Join(limits.Distinct(versions), " and "), shape)
}

func (x *exam) cluster(ctx context.Context) error {
	if !x.ns.Runner.Cluster() {
		return nil
	}
	switch down, err := x.ns.Probe(ctx); {
	case len(down) > 0:
		x.unreadable = cmp.Or(x.unreadable, err)
		return x.find(Danger, "Restart or fail over a node that is down, or finish an interrupted move with 'redis-cli --cluster fix'. Then repeat the purges that failed.",
			"no purge can finish, because %d of %d shards %v do not serve: %v", len(down), len(x.ns.Shards()), down, err)
	case err != nil:
		return err
	case len(x.silent) > 0:
		return x.find(Warning, "Restart that node, or remove it with CLUSTER FORGET.", "every shard serves, but %s does not: %v", x.silent[0].addr, x.silent[0].err)
	}
	return x.find(OK, "", "all %d shards serve, and none is half-moved", len(x.ns.Shards()))
}

// replication asks whether a primary would notice that it has been replaced.
func (x *exam) replication(context.Context) error {
	if x.replicas() == 0 {
		return nil
	}
	for _, n := range x.nodes {
		// INFO has this field only while the setting is on.
		if n.info["min_slaves_good_slaves"] == "" && (n.replica || n.info.Int("connected_slaves") > 0) {
			return x.find(Warning, "Set min-replicas-to-write to 1 on every node. A primary then refuses writes while it has no replica, so give each two.",
				"min-replicas-to-write is off%s, so a service that is cut off together with an old primary goes on serving what has been purged on the new one", n.on)
		}
	}
	return x.find(OK, "Set WaitReplicas, and --wait-replicas in tagctl, to keep the cache warm through a failover.", "a primary that is cut off from its replicas stops serving")
}

// eviction reports the read mode that a store with default options chooses.
func (x *exam) eviction(context.Context) error {
	var policies []string
	for _, n := range x.nodes {
		if n.err != nil {
			return n.err
		} else if policies = append(policies, n.info["maxmemory_policy"]); slices.Contains(policies, "") {
			return x.find(Unknown, "None is needed. If you know that this server never evicts keys without a TTL, ReadPlain is faster.",
				"the policy cannot be read%s, so reads are verified, which is safe under any policy", n.on)
		}
	}
	policies = limits.Distinct(policies)
	switch policy := strings.Join(policies, " and "); {
	case len(policies) == 0:
		return errNoNode
	case len(policies) > 1:
		return x.find(Warning, "Give every node, replicas too, the same maxmemory-policy.", "the nodes differ: %s", policy)
	case epoch.EvictsAnyKey(policy):
		return x.find(OK, "Never force ReadPlain here. For plain reads, set maxmemory-policy to volatile-lru and run "+x.command("prune")+".",
			"%s can evict tag sets, so reads are verified", policy)
	case x.unreadable != nil:
		return x.unreadable
	case x.stores.Has(operator.TagSets) && x.stores.Status().NeedsRepair:
		return x.find(Warning, "Run "+x.command("prune")+" to make reads plain again.",
			"%s keeps tag sets, but an earlier policy may have evicted some, so reads are verified", policy)
	default:
		return x.find(OK, "", "%s keeps tag sets; reads are plain", policy)
	}
}

// memory reports on the primary that is closest to refusing writes.
func (x *exam) memory(context.Context) error {
	if len(x.primaries()) == 0 {
		return errNoNode
	}
	// Redis leaves the buffers of replicas and the AOF out of its count.
	used := func(n *node) int64 { return n.info.Int("used_memory") - n.info.Int("mem_not_counted_for_evict") }
	percent := func(n *node) int64 { return used(n) * 100 / cmp.Or(n.info.Int("maxmemory"), math.MaxInt64) }
	n := slices.MaxFunc(x.primaries(), func(a, b *node) int { return cmp.Compare(percent(a), percent(b)) })
	inUse, limit := display.Bytes(used(n)), display.Bytes(n.info.Int("maxmemory"))
	switch {
	case n.err != nil:
		return n.err
	case n.info["maxmemory"] == "":
		return x.find(Unknown, "Watch it with the server's own tools.", "the server does not report its memory%s", n.on)
	case n.info["maxmemory"] == "0":
		return x.find(OK, "", "%s in use%s, and no maxmemory", inUse, n.on)
	case percent(n) >= nearlyFull && n.info["maxmemory_policy"] == "noeviction":
		return x.find(Warning, "Raise maxmemory, shorten TTLs, or set maxmemory-policy to volatile-lru.",
			"%s of %s in use%s; at the limit writes are refused, while reads and purges go on", inUse, limit, n.on)
	}
	return x.find(OK, "", "%s of %s in use%s", inUse, limit, n.on)
}
