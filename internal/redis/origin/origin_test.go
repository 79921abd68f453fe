package origin_test

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/tagevict/tagevict/internal/redis/counter"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/origin"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/versioned/kv"
	"github.com/tagevict/tagevict/versioned/kv/rediskv"
)

func TestMain(m *testing.M) { testserver.VerifyNoLeaks(m) }

// process has both users of the package: counters, and a backend.
type process struct {
	t        *testing.T
	counters *counter.Set
	backend  *rediskv.Backend
	log      *bytes.Buffer
	metrics  *sdkmetric.ManualReader
}

func open(t *testing.T, client rueidis.Client, o rediskv.Options) process {
	p := process{t: t, log: new(bytes.Buffer), metrics: sdkmetric.NewManualReader()}
	o.Timeout, o.Logger = 20*time.Second, slog.New(slog.NewTextHandler(p.log, nil))
	o.MeterProvider = sdkmetric.NewMeterProvider(sdkmetric.WithReader(p.metrics))
	p.counters = &counter.Set{Namespace: "shop", TTL: time.Hour, Guard: origin.Guard{
		Runner: runner.New(client, o.Timeout), WaitReplicas: o.WaitReplicas, KeepAfterRollback: o.KeepAfterRollback,
		Logger: o.Logger, Telemetry: telemetry.New(o.MeterProvider, nil),
	}}
	var err error
	p.backend, err = rediskv.New(client, o)
	p.check(err)
	return p
}

func (p process) check(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}

// The scope "{s}" puts its counter and this key in one slot.
var (
	scopes = []string{"{s}"}
	row    = keyname.OnBackend("shop").Row("{s}")
)

// state is a version, and the value that was stored along with it.
type state struct {
	version int64
	value   string
}

func (p process) change() state {
	p.t.Helper()
	versions, err := p.counters.Bump(p.t.Context(), scopes)
	p.check(err)
	s := state{versions["{s}"], fmt.Sprint(versions)}
	p.check(p.backend.Set(p.t.Context(), []kv.Item{{Key: row, Value: []byte(s.value), TTL: time.Hour}}))
	return s
}

// read returns the first reads that succeed.
func (p process) read() (s state) {
	p.t.Helper()
	testserver.Eventually(p.t, "the server answers", func() bool {
		versions, err := p.counters.Read(p.t.Context(), scopes)
		if s.version = versions["{s}"]; err != nil {
			return false
		}
		values, err := p.backend.Get(p.t.Context(), []string{row})
		s.value = string(bytes.Join(values, nil))
		return err == nil
	})
	return s
}

func (p process) wantWarm(want state) {
	p.t.Helper()
	if got := p.read(); got != want || p.log.Len() > 0 {
		p.t.Fatalf("got %v, want %v; logged %q", got, want, p.log)
	}
}

func (p process) wantCold(before state) {
	p.t.Helper()
	if got := p.read(); got.value != "" || got.version >= before.version && got.version < before.version+1000 {
		p.t.Fatalf("got %v after the loss of what followed %v", got, before)
	}
}

// wantReports checks how many rollbacks were logged and counted.
func (p process) wantReports(want int) {
	p.t.Helper()
	var data metricdata.ResourceMetrics
	p.check(p.metrics.Collect(p.t.Context(), &data))
	counted := 0
	for _, scope := range data.ScopeMetrics {
		counted += int(scope.Metrics[0].Data.(metricdata.Sum[int64]).DataPoints[0].Value)
	}
	if counted != want || strings.Count(p.log.String(), "may have lost") != want {
		p.t.Fatalf("counted %d rollbacks, want %d; logged %q", counted, want, p.log)
	}
}

// crash restarts a server from a snapshot that lacks what during did.
func crash(t *testing.T, node *testserver.Process, during func()) {
	client := node.Client(t)
	testserver.Eventually(t, "no save for a replica is under way", func() bool {
		return client.Do(t.Context(), client.B().Save().Build()).Error() == nil
	})
	during()
	node.Kill()
	if err := node.Start(); err != nil {
		t.Fatal(err)
	}
}

func TestARestartFromASnapshotRevivesNothing(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	p := open(t, server.Client(t), rediskv.Options{})
	before := p.change()
	crash(t, server.Nodes[0], func() { p.change() })
	p.wantCold(before)
	p.wantReports(2)

	before = p.change()
	_, err := p.counters.Read(t.Context(), []string{"another"})
	p.check(err)
	crash(t, server.Nodes[0], func() { p.change() })
	later := open(t, server.Client(t), rediskv.Options{})
	if versions, err := later.counters.Peek(t.Context(), scopes); len(versions) != 0 || err != nil {
		t.Errorf("Peek gives %v, %v", versions, err)
	}
	if swapped, err := later.backend.CompareAndSwap(t.Context(), []kv.Swap{{Item: kv.Item{Key: row, Value: []byte("x")}, Old: []byte(before.value)}}); err != nil || swapped[0] {
		t.Errorf("a swap of the old value: %v, %v", swapped, err)
	}
	later.wantCold(before)
	later.wantReports(2)
	testserver.Eventually(t, "the first process is back", func() bool {
		_, err := p.counters.Read(t.Context(), []string{"another"})
		return err == nil
	})
	p.wantReports(2) // the other process has reported the second one
	records, _, err := purgehistory.Read(t.Context(), p.counters.Runner, "shop", time.Time{})
	if err != nil || len(records) != 4 || records[0].Kind != purgehistory.Rollback || records[0].Names[0] != "te:shop:kv1:" {
		t.Errorf("the history has %+v, %v", records, err)
	}
	if n, _ := server.Nodes[0].Do(t, "EXISTS", row).AsInt64(); n != 0 {
		t.Error("the dead key stays")
	}
}

func TestKeepAfterRollbackKeepsKeysButReusesNoVersion(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	p := open(t, server.Client(t), rediskv.Options{KeepAfterRollback: true})
	before, lost := p.change(), state{}
	crash(t, server.Nodes[0], func() { lost = p.change() })
	if got := p.read(); got != before {
		t.Errorf("got %v, want %v", got, before)
	}
	p.wantReports(2)
	if next := p.change(); next.version == lost.version || p.change().version != next.version+1 {
		t.Errorf("after the loss of %d, the next version is %d", lost.version, next.version)
	}
}

func TestKeysOfFormat1AreAdoptedByTheirFirstRead(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	p := open(t, server.Client(t), rediskv.Options{})
	server.Nodes[0].Do(t, "MSET", keyname.Counter("shop", "{s}"), "7", row, "old")
	p.wantWarm(state{7, "old"})
	crash(t, server.Nodes[0], func() { p.change() })
	p.wantCold(state{7, "old"})
}

func TestNothingIsLostToABrokenConnectionOrAScriptFlush(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	p := open(t, server.Client(t), rediskv.Options{})
	before := p.change()
	server.Nodes[0].Do(t, "SCRIPT", "FLUSH")
	server.Nodes[0].Do(t, "CLIENT", "KILL", "TYPE", "normal")
	p.wantWarm(before)
	testserver.Redis(t).Nodes[0].Follow(t, server.Nodes[0]) // which begins a new stream
	p.wantWarm(before)
}

func TestAFailoverIsALossEvenIfThisProcessWaitsForReplicas(t *testing.T) {
	t.Parallel()
	server, options := testserver.Replicated(t, 1), rediskv.Options{WaitReplicas: 1}
	before := open(t, server.Client(t), options).change()
	server.Nodes[0].Kill()
	server.Nodes[1].Do(t, "REPLICAOF", "NO", "ONE")
	open(t, server.Nodes[1].Client(t), options).wantCold(before)
}

func TestWaitReplicasDoesNotExcuseARestart(t *testing.T) {
	t.Parallel()
	server := testserver.Replicated(t, 1)
	p := open(t, server.Client(t), rediskv.Options{WaitReplicas: 1})
	before := p.change()
	crash(t, server.Nodes[0], func() { p.change() })
	p.wantCold(before)
}

func TestOnAClusterOnlyALossMakesKeysCold(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	p := open(t, server.Client(t), rediskv.Options{})
	before := p.change()
	move := server.HalfMove(t, row)
	p.wantWarm(before)
	move.Finish(t)
	p.wantWarm(before)
	move.From.Restart(t)
	p.wantWarm(before)

	// The next node loses a change, although the one that the keys came from lives on.
	move = server.HalfMove(t, row)
	move.Finish(t)
	crash(t, move.To, func() { p.change() })
	p.wantCold(before)
}

func TestAServerThatMayLagIsRefusedByName(t *testing.T) {
	t.Parallel()
	server := testserver.Replicated(t, 1)
	want := func(client rueidis.Client, kind error, text string) {
		t.Helper()
		p := open(t, client, rediskv.Options{})
		p.counters.Runner = runner.New(client, 2*time.Second)
		if _, err := p.counters.Peek(t.Context(), scopes); !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
			t.Errorf("got error %v, want one about %q", err, text)
		}
	}
	want(server.Nodes[1].Client(t), store.ErrUnavailable, "the server is a replica")
	want(server.Restrict(t, []string{"on", ">PASSWORD", "~*", "+@all", "-info"}), store.ErrDenied, "needs +info")
	server.Nodes[0].Do(t, "CONFIG", "SET", "min-replicas-to-write", "1")
	server.Nodes[1].Kill()
	testserver.Eventually(t, "the primary notices", func() bool {
		return testserver.Info(t, server.Client(t), "replication")["connected_slaves"] == "0"
	})
	want(server.Client(t), store.ErrUnavailable, "has lost its replicas")
}
