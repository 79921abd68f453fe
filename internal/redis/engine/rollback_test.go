package engine

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// crash kills a server and starts it from its last snapshot.
func crash(t *testing.T, node *testserver.Process) {
	node.Kill()
	ok(t, node.Start())
}

// firstRead returns how many of the keys the first read that succeeds finds.
func (r *rig) firstRead(keys ...string) (live int) {
	r.t.Helper()
	testserver.Eventually(r.t, "a read succeeds", func() bool {
		values, err := r.GetMany(r.t.Context(), keys...)
		live = len(values)
		return err == nil
	})
	return live
}

func (r *rig) wantFirstRead(want int, keys ...string) {
	r.t.Helper()
	if live := r.firstRead(keys...); live != want {
		r.t.Errorf("the first read finds %d of %d keys, want %d", live, len(keys), want)
	}
}

// rollbackLog counts the lines that report a rollback.
type rollbackLog struct{ lines atomic.Int64 }

func (l *rollbackLog) Write(line []byte) (int, error) {
	if strings.Contains(string(line), "may have lost purges") {
		l.lines.Add(1)
	}
	return len(line), nil
}

func (l *rollbackLog) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

var quiet = slog.New(slog.DiscardHandler)

func TestChangesStayDoneThroughARestartFromASnapshot(t *testing.T) {
	t.Parallel()
	for _, kind := range kinds {
		t.Run(string(kind), func(t *testing.T) {
			server := testserver.Redis(t)
			changes := map[string]func(*rig) error{
				"purge":  func(r *rig) error { _, err := r.Purge(t.Context(), "t"); return err },
				"delete": func(r *rig) error { return r.Delete(t.Context(), "k") },
				"clear":  func(r *rig) error { _, err := r.Clear(t.Context()); return err },
				"set":    func(r *rig) error { return r.Set(t.Context(), "k", []byte("new"), 0) },
			}
			// Each reader has a namespace to itself, so that no other ends the epoch for it.
			type trial struct {
				change, reader string
				writer, stayed *rig
			}
			var trials []trial
			client := server.Client(t)
			for change := range changes {
				for _, reader := range []string{"open", "open and read-only", "later", "later and read-only"} {
					c := trial{change: change, reader: reader, writer: open(t, client, kind, options{})}
					c.writer.set([]string{"k"}, "t")
					if strings.HasPrefix(reader, "open") {
						c.stayed = c.writer.another(options{ReadOnly: strings.HasSuffix(reader, "only"), Logger: quiet})
					}
					trials = append(trials, c)
				}
			}
			server.Nodes[0].Do(t, "SAVE")
			for _, c := range trials {
				ok(t, changes[c.change](c.writer))
				ok(t, c.writer.Close())
			}
			crash(t, server.Nodes[0])
			var readers []*rig
			for _, c := range trials {
				reader := c.stayed
				if reader == nil {
					reader = c.writer.another(options{ReadOnly: strings.HasSuffix(c.reader, "only"), Logger: quiet})
				}
				readers = append(readers, reader)
				if reader.firstRead("k") != 0 {
					t.Errorf("a %s was undone for a store that is %s", c.change, c.reader)
				}
				c.writer.another(options{Logger: quiet}).set([]string{"k"}, "t")
			}
			for _, reader := range readers {
				testserver.Eventually(t, "the cache works again", func() bool { return reader.firstRead("k") == 1 })
			}
		})
	}
}

func TestRollbackIsReportedOnceAndItsEntriesAreDeleted(t *testing.T) {
	t.Parallel()
	server, log := testserver.Redis(t), new(rollbackLog)
	first := open(t, server.Client(t), TagSets, options{Logger: log.logger()})
	second := first.another(options{Logger: log.logger()})
	entries := make([]store.Entry, 300)
	for i, key := range numbered("k", len(entries)) {
		entries[i] = store.Entry{Key: key, Tags: []string{"t"}, TTL: limits.NoExpiry}
	}
	ok(t, first.SetMany(t.Context(), entries))
	ticket := first.ticket("loading")
	server.Nodes[0].Restart(t)
	first.wantFirstRead(0, "k0")
	second.wantFirstRead(0, "k1")
	first.wantFill(store.LogLost, ticket, "t")

	testserver.Eventually(t, "entries without a TTL, and their sets, are deleted", func() bool {
		return len(first.redisKeys(keyname.Entries))+len(first.redisKeys(keyname.Sets)) == 0
	})
	counted := first.counted("tagevict.store.rollbacks")[""] + second.counted("tagevict.store.rollbacks")[""]
	ok(t, second.Close())
	history := first.history()
	if log.lines.Load() != 1 || counted != 1 || len(history) != 1 || !strings.HasPrefix(history[0], "rollback [tagset shard 0]") {
		t.Errorf("it was logged %d times and counted %d times, and the history is %q", log.lines.Load(), counted, history)
	}
}

func TestTicketDoesNotOutliveAnEmptyRestart(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	r := open(t, server.Client(t), TagSets, options{Logger: quiet})
	ticket := r.ticket("k")
	r.another(options{Logger: quiet}).purge("t")
	crash(t, server.Nodes[0])
	r.firstRead("k")
	r.wantFill(store.LogLost, ticket, "t")
	r.wantFill(store.Stored, r.ticket("k"), "t")
}

// One process and one connection, as behind a proxy that hides a failover.
func TestClockThatGoesBackEndsTheEpoch(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--enable-debug-command", "yes")
	r := open(t, server.Client(t), TagSets, options{Logger: quiet})
	r.set([]string{"k"}, "t")
	r.do("SAVE")
	r.purge("t")
	r.do("DEBUG", "RELOAD", "NOSAVE")
	r.wantFirstRead(0, "k")
}

func TestKeepAfterRollbackKeepsEntriesAndStillReports(t *testing.T) {
	t.Parallel()
	server, log := testserver.Redis(t), new(rollbackLog)
	r := open(t, server.Client(t), TagSets, options{KeepAfterRollback: true, Logger: log.logger()})
	keys := r.set(numbered("k", 3), "t")
	server.Nodes[0].Restart(t)
	if r.wantFirstRead(3, keys...); log.lines.Load() != 1 || r.purge("t") != 3 {
		t.Errorf("it was logged %d times, or the entries cannot be purged", log.lines.Load())
	}
}

func TestCacheStaysWarmWhereNothingWasLost(t *testing.T) {
	t.Parallel()
	server, log := testserver.Cluster(t), new(rollbackLog)
	r := open(t, server.Client(t), TagSets, options{Logger: log.logger()})
	keys := r.set(numbered("k", 30), "t")
	for _, node := range server.Nodes {
		node.Do(t, "CLIENT", "KILL", "TYPE", "normal")
		node.Do(t, "SCRIPT", "FLUSH")
	}
	r.wantFirstRead(30, keys...)

	ok(t, r.Close())
	r = r.another(options{Logger: log.logger()})
	r.wantFirstRead(30, keys...)

	time.Sleep(time.Second) // the target must have been up since the store last checked, and tells that in whole seconds
	server.HalfMove(t, r.name(keyname.Entries, keys[0])).Finish(t)
	if r.wantFirstRead(30, keys...); log.lines.Load() != 0 || r.purge("t") != 30 {
		t.Errorf("%d rollbacks were logged, or the entries cannot be purged", log.lines.Load())
	}
}

// cutOff has a replica catch up with its primary, then lose it and keep trying in vain.
func cutOff(t *testing.T, replica, primary *testserver.Process) {
	offset := func(p *testserver.Process) int {
		n, _ := strconv.Atoi(testserver.Info(t, p.Client(t), "replication")["master_repl_offset"])
		return n
	}
	replica.AwaitFollowing(t, primary)
	written := offset(primary)
	testserver.Eventually(t, "the replica has caught up", func() bool { return offset(replica) >= written })
	replica.Do(t, "CONFIG", "SET", "masteruser", "nobody", "masterauth", "wrong")
	primary.Do(t, "CLIENT", "KILL", "TYPE", "replica")
}

func TestLossyFailoverEmptiesOnlyItsShard(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	replica := server.AddReplica(t, server.Nodes[0])
	r := open(t, server.Client(t), TagSets, options{Logger: quiet, Timeout: time.Second})
	lost, kept := r.set(r.keysOn(0, "k", 5), "t"), r.set(r.keysOn(1, "k", 5), "other")
	cutOff(t, replica, server.Nodes[0])
	purger := r.another(options{})
	purger.purge("t")
	ok(t, purger.Close())
	server.Nodes[0].Kill()
	replica.TakeOver(t)
	r.wantFirstRead(0, lost...)
	r.wantFirstRead(5, kept...)
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ waitReplicas, live int }{"may have lost purges": {0, 0}, "under WaitReplicas has lost none": {1, 5}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testserver.Sentinel(t, 1)
			r := open(t, server.Client(t), TagSets, options{WaitReplicas: c.waitReplicas, Logger: quiet, Timeout: 2 * time.Second})
			keys := slices.Concat(r.set(numbered("purged", 5), "t"), r.set(numbered("kept", 5), "other"))
			r.purge("t")
			server.Nodes[1].AwaitFollowing(t, server.Nodes[0])
			server.Nodes[0].Kill()
			server.Failover(t)
			r.wantFirstRead(c.live, keys...)
		})
	}
}

func TestPrimaryThatIsCutOffStopsServing(t *testing.T) {
	t.Parallel()
	server := testserver.Replicated(t, 1)
	r := open(t, server.Client(t), TagSets, options{Timeout: time.Second})
	server.Nodes[0].Do(t, "CONFIG", "SET", "min-replicas-to-write", "1")
	r.set([]string{"k"}, "t")
	server.Nodes[1].Do(t, "REPLICAOF", "NO", "ONE")
	testserver.Eventually(t, "reads fail", func() bool {
		_, _, err := r.Get(t.Context(), "k")
		return errors.Is(err, store.ErrUnavailable)
	})
	server.Nodes[1].Follow(t, server.Nodes[0])
	r.wantFirstRead(1, "k")
}

func TestOpenNamesWhatItRefuses(t *testing.T) {
	t.Parallel()
	server := testserver.Sentinel(t, 1)
	replicaOnly := server.Option
	replicaOnly.ReplicaOnly = true
	primary := &testserver.Server{Addr: server.Nodes[0].Addr, Nodes: server.Nodes[:1], Option: rueidis.ClientOption{InitAddress: []string{server.Nodes[0].Addr}, DisableCache: true}}
	without := func(right string) func() rueidis.Client {
		return func() rueidis.Client {
			return primary.Restrict(t, []string{"reset", "on", ">PASSWORD", "~*", "&*", "+@all", "-" + right})
		}
	}
	for want, connect := range map[string]func() rueidis.Client{
		"is a replica": func() rueidis.Client { return server.Nodes[1].Client(t) },
		"ReplicaOnly":  func() rueidis.Client { return testserver.Connect(t, replicaOnly) },
		"+info":        without("info"),
		"+setrange":    without("setrange"),
	} {
		e, err := Open(t.Context(), connect(), Config{Kind: TagSets, Options: options{Namespace: testserver.Namespace()}})
		if err == nil {
			_ = e.Close()
		}
		if err == nil || !strings.Contains(err.Error(), want) || errors.Is(err, store.ErrUnavailable) {
			t.Errorf("Open() = %v, want a lasting refusal that says %q", err, want)
		}
	}
}

// movable returns a client of one name that can be pointed at another server, as DNS does.
func movable(t *testing.T, addr string) (client rueidis.Client, pointAt func(addr string)) {
	var target atomic.Pointer[string]
	target.Store(&addr)
	dial := func(ctx context.Context, _ string, dialer *net.Dialer, _ *tls.Config) (net.Conn, error) {
		return dialer.DialContext(ctx, "tcp", *target.Load())
	}
	client = testserver.Connect(t, rueidis.ClientOption{InitAddress: []string{addr}, DisableCache: true, ForceSingleClient: true, DialCtxFn: dial})
	return client, func(addr string) { target.Store(&addr) }
}

func TestPurgeThatWentToAReplacedPrimaryIsMadeUpFor(t *testing.T) {
	t.Parallel()
	for name, live := range map[string]int{"before the failover": 1, "after it": 0} {
		t.Run(name, func(t *testing.T) {
			server := testserver.Replicated(t, 1)
			old, promoted := server.Nodes[0], server.Nodes[1]
			client, pointAt := movable(t, old.Addr)
			purger := open(t, client, TagSets, options{Logger: quiet})
			purger.purge("t")
			promoted.AwaitFollowing(t, old)
			promoted.Do(t, "REPLICAOF", "NO", "ONE")
			reader := open(t, promoted.Client(t), TagSets, options{Namespace: purger.e.config.Namespace, Logger: quiet})
			reader.wantFill(store.Stored, reader.ticket("k"), "t")
			if time.Sleep(200 * time.Millisecond); live == 0 { // Valkey reads its clock only now and then
				purger.purge("t")
			}
			pointAt(promoted.Addr)
			old.Kill()
			purger.wantFirstRead(live, "k")
			reader.wantLive(live, "k")
		})
	}
}

func TestWaitReplicasKeepsNothingThatWasNotWaitedFor(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ replicas, purgerWaits int }{"one of two replicas": {2, 1}, "a purger with default options": {1, 0}} {
		t.Run(name, func(t *testing.T) {
			server := testserver.Replicated(t, c.replicas)
			old, promoted := server.Nodes[0], server.Nodes[1]
			client, pointAt := movable(t, old.Addr)
			reader := open(t, client, TagSets, options{WaitReplicas: 1, Logger: quiet})
			reader.set([]string{"k"}, "t")
			purger := reader.another(options{WaitReplicas: c.purgerWaits, Timeout: 2 * time.Second})
			cutOff(t, promoted, old)
			_, err := purger.Purge(t.Context(), "t")
			ok(t, purger.Close())
			old.Kill()
			promoted.Do(t, "REPLICAOF", "NO", "ONE")
			if pointAt(promoted.Addr); reader.firstRead("k") == 1 && !errors.Is(err, runner.ErrUnconfirmed) {
				t.Errorf("a purge that returned %v was undone", err)
			}
		})
	}
}

func TestSnapshotFromBeforeTheMigrationIsARollback(t *testing.T) {
	t.Parallel()
	server, space := testserver.Redis(t), keyname.TagSets("old")
	node := server.Nodes[0]
	node.Do(t, "HSET", space.Record(), "format", "1", "shards", "1")
	node.Do(t, "SET", space.Shard(0).Key(keyname.Entries, "k"), "\x01\x00\x00\x00\x00\x03\x1ft\x1fold")
	node.Do(t, "SADD", space.Shard(0).Key(keyname.Sets, "t"), "k")
	node.Do(t, "SAVE")
	first := open(t, server.Client(t), TagSets, options{Namespace: "old", Logger: quiet})
	first.wantLive(1, "k")
	first.purge("t")
	crash(t, node)
	open(t, server.Client(t), TagSets, options{Namespace: "old", Logger: quiet})
	first.wantFirstRead(0, "k")
}
