package compat

import (
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/compat/peer"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

func TestReleasedProcessSharesANamespace(t *testing.T) {
	commits, err := os.ReadFile("releases.txt")
	if err != nil {
		t.Fatal(err)
	}
	for commit := range strings.FieldsSeq(string(commits)) {
		t.Run(commit[:7], func(t *testing.T) {
			r := build(t, commit)
			t.Run("redis", func(t *testing.T) {
				t.Parallel()
				r.share(t, testserver.Redis(t), peer.Request{})
			})
			t.Run("released ACL rule", func(t *testing.T) {
				t.Parallel()
				server := testserver.Redis(t)
				server.Restrict(t, r.rule(t))
				r.share(t, server, peer.Request{User: "shop", Password: "PASSWORD"})
			})
			t.Run("cluster", func(t *testing.T) {
				t.Parallel()
				server := testserver.Cluster(t)
				r.share(t, server, peer.Request{})
				openToday(t, server, tagset.Options{Namespace: "few", Shards: 4})
				err := r.start(t).Call("Peer.Open", peer.Request{Addr: server.Addr, Namespace: "few"}, &peer.Reply{})
				if err == nil || !strings.Contains(err.Error(), tagevict.ErrFormat.Error()) {
					t.Errorf("the release opened a namespace of four shards: %v", err)
				}
			})
		})
	}
}

func (r release) share(t *testing.T, server *testserver.Server, open peer.Request) {
	open.Addr, open.Namespace = server.Addr, "shop"
	for name, space := range map[string]keyname.Space{"tagset": keyname.TagSets("shop"), "lazy": keyname.Lazy("shop")} {
		t.Run(name, func(t *testing.T) {
			open.Lazy = name == "lazy"
			old, today := r.start(t), startToday(t)
			old.call(t, "Open", open)
			today.call(t, "Open", open)
			reads(t, old, today)
			for _, pair := range [][2]process{{old, today}, {today, old}} {
				owner, other := pair[0], pair[1]
				purges(t, owner, other)
				fences(t, owner, other)
				emptiesMemory(t, owner, other, func(key string) {
					shards := 1
					if len(server.Nodes) > 1 {
						shards = keyname.ClusterShards
					}
					testserver.Do(t, server.Client(t), "DEL", space.Shard(keyname.ShardOf(key, shards)).Key(keyname.Entries, key))
				})
				if !open.Lazy {
					locksTags(t, owner, other)
				}
			}
			if !open.Lazy {
				laterFeatures(t, old, today, openToday(t, server, tagset.Options{Namespace: "shop", Compress: true}))
			}
		})
	}
}

func openToday(t *testing.T, server *testserver.Server, options tagset.Options) *tagset.Store {
	t.Helper()
	store, err := tagset.New(t.Context(), server.Client(t), options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { store.Close() })
	return store
}

var large = strings.Repeat("a large value ", 20_000)

func entry(key, value string) peer.Request {
	return peer.Request{Keys: []string{key}, Value: value, Tags: []string{"tag:" + key, "shared"}}
}

func bulk(tag string) peer.Request {
	req := peer.Request{Value: "v", Tags: []string{tag}}
	for i := range 5000 {
		req.Keys = append(req.Keys, tag+":"+strconv.Itoa(i))
	}
	return req
}

func reads(t *testing.T, old, today process) {
	for _, value := range []string{"", "small", large} {
		req := entry("read", value)
		old.call(t, "Set", req)
		if got := today.call(t, "Get", req); !got.OK || got.Value != value {
			t.Errorf("today's code read %d bytes of the release's %d; found: %v", len(got.Value), len(value), got.OK)
		}
		req.Value += " again"
		today.call(t, "Set", req)
		if got := old.call(t, "Get", req); got.OK && got.Value != req.Value {
			t.Errorf("the release read %.20q, which is not what today's code wrote", got.Value)
		}
	}
}

func purges(t *testing.T, owner, other process) {
	for _, method := range []string{"Purge", "Delete", "Clear"} {
		for _, req := range []peer.Request{entry("small", "v"), entry("large", large), bulk("bulk")} {
			owner.call(t, "Set", req)
			if !owner.call(t, "Get", req).OK {
				t.Fatalf("%s cannot read its own %s", owner.name, req.Keys[0])
			}
			other.call(t, method, req)
			for i := 0; i < len(req.Keys); i += 250 {
				if owner.call(t, "Get", peer.Request{Keys: req.Keys[i:]}).OK {
					t.Errorf("%s of %s outlived a %s by %s", req.Keys[i], owner.name, method, other.name)
				}
			}
		}
	}
}

// fill reports whether a fenced write is stored after something has happened.
func fill(t *testing.T, p process, req peer.Request, meanwhile func()) bool {
	t.Helper()
	req.Ticket = p.call(t, "Ticket", req).Ticket
	meanwhile()
	return p.call(t, "SetFenced", req).OK
}

func fences(t *testing.T, owner, other process) {
	for _, value := range []string{"v", large} {
		req := entry("fenced", value)
		for _, method := range []string{"Purge", "Delete", "Set", "Clear"} {
			if fill(t, owner, req, func() { other.call(t, method, req) }) {
				t.Errorf("a %s by %s did not fence a load of %s", method, other.name, owner.name)
			}
			if !fill(t, owner, req, func() { other.call(t, "Purge", peer.Request{Tags: []string{"unrelated"}}) }) {
				t.Errorf("after a %s by %s, a new load of %s is refused", method, other.name, owner.name)
			}
		}
	}
}

func locksTags(t *testing.T, owner, other process) {
	many := bulk("locked")
	owner.call(t, "Set", many)
	if removed := other.call(t, "BeginPurge", many).Removed; removed == len(many.Keys) {
		t.Fatal("the purge was over in one step")
	}
	req := peer.Request{Keys: []string{"page"}, Tags: many.Tags}
	if fill(t, owner, req, func() {}) {
		t.Errorf("%s stored an entry while %s was purging its tag", owner.name, other.name)
	}
	// The owner's own purge of the tag must not end the other's lock.
	if owner.call(t, "Purge", many); fill(t, owner, req, func() {}) {
		t.Errorf("a purge by %s ended the tag lock of %s", owner.name, other.name)
	}
	if other.call(t, "FinishPurge", many); !fill(t, owner, req, func() {}) {
		t.Errorf("the tag stays locked after the purge by %s", other.name)
	}
}

// emptiesMemory removes an entry from Redis unannounced, so that only the memory
// tier can be serving it.
func emptiesMemory(t *testing.T, owner, other process, remove func(key string)) {
	for _, method := range []string{"Purge", "Delete", "Set", "Clear"} {
		key, version := "kept by "+owner.name+" until "+method, 0
		load := func() string {
			version++
			return owner.call(t, "Load", entry(key, strconv.Itoa(version))).Value
		}
		var kept string
		testserver.Eventually(t, "the memory tier has "+key, func() bool {
			kept = load()
			remove(key)
			return load() == kept
		})
		other.call(t, method, entry(key, "set"))
		testserver.Eventually(t, "the memory tier has lost "+key, func() bool { return load() != kept })
	}
}

// laterFeatures checks entries in forms that the release cannot know.
func laterFeatures(t *testing.T, old, today process, compressing *tagset.Store) {
	packed := entry("packed", large)
	if err := compressing.Set(t.Context(), "packed", []byte(large), 0, packed.Tags...); err != nil {
		t.Fatal(err)
	}
	if got := old.call(t, "Get", packed); got.OK && got.Value != large {
		t.Error("the release misread a compressed entry")
	}
	if old.call(t, "Purge", packed); today.call(t, "Get", packed).OK {
		t.Error("a compressed entry outlived the release's purge")
	}

	for _, writer := range []process{old, today} {
		soft := entry("soft", "old value")
		softPurge := func() {
			writer.call(t, "Set", soft)
			if n, err := compressing.SoftPurge(t.Context(), time.Hour, "tag:soft"); n != 1 || err != nil {
				t.Fatalf("a soft purge of an entry of %s: %d, %v", writer.name, n, err)
			}
		}
		found := func() bool {
			result, err := compressing.Read(t.Context(), tagevict.ReadRequest{Keys: soft.Keys})
			return err != nil || result.Hits[0].Found
		}
		if softPurge(); !found() {
			t.Errorf("a soft purge removed an entry of %s", writer.name)
		}
		if old.call(t, "Get", soft).OK {
			t.Errorf("the release read a soft-purged entry of %s", writer.name)
		}
		if old.call(t, "Purge", soft); found() {
			t.Errorf("a soft-purged entry of %s outlived the release's purge", writer.name)
		}
		softPurge()
		testserver.Eventually(t, "the release has replaced the soft-purged entry", func() bool {
			return old.call(t, "Load", entry("soft", "new value")).Value == "new value"
		})
	}
}
