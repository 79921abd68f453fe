package production

import (
	"context"
	"crypto/tls"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
)

// audience is a transport with one subscriber, and what that has heard.
type audience struct {
	transport

	mu   sync.Mutex
	ids  []string
	gaps []purge.Gap
}

func listenTo(t *testing.T, events transport) *audience {
	t.Helper()
	a := &audience{transport: events}
	note := func(change func()) error {
		a.mu.Lock()
		defer a.mu.Unlock()
		change()
		return nil
	}
	subscription, err := events.Subscribe(background, purge.SubscribeOptions{
		Group:   "g",
		OnEvent: func(_ context.Context, e purge.Event) error { return note(func() { a.ids = append(a.ids, e.ID) }) },
		OnGap: func(_ context.Context, gap purge.Gap) error {
			if gap.NewGroup {
				return nil
			}
			return note(func() { a.gaps = append(a.gaps, gap) })
		},
	})
	must(t, err)
	t.Cleanup(func() { _ = subscription.Close() })
	return a
}

func openStream(t *testing.T, client rueidis.Client, o purge.StreamOptions) *purge.Stream {
	t.Helper()
	if o.Logger = quiet; o.Timeout == 0 {
		o.Timeout = patient
	}
	stream, err := purge.NewStream(client, o)
	must(t, err)
	return stream
}

func openPubSub(t *testing.T, client rueidis.Client) *purge.PubSub {
	t.Helper()
	pubsub, err := purge.NewPubSub(client, purge.PubSubOptions{Timeout: patient, Logger: quiet})
	must(t, err)
	return pubsub
}

// publish tries until the server takes the event.
func publish(t *testing.T, p purge.Publisher, id string) {
	t.Helper()
	succeeds(t, "the event "+id+" is published", func() error { return p.Publish(background, purge.Event{Type: "p", ID: id}) })
}

func (a *audience) heard() (ids []string, gaps []purge.Gap) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clone(a.ids), slices.Clone(a.gaps)
}

func (a *audience) await(t *testing.T, id string) {
	t.Helper()
	testserver.Eventually(t, "the event "+id+" arrives", func() bool {
		ids, _ := a.heard()
		return slices.Contains(ids, id)
	})
}

func (a *audience) carry(t *testing.T, id string) {
	t.Helper()
	publish(t, a, id)
	a.await(t, id)
}

func (a *audience) wantGaps(t *testing.T, n int) {
	t.Helper()
	if _, gaps := a.heard(); len(gaps) != n {
		t.Errorf("got the gaps %+v, want %d", gaps, n)
	}
}

// awaitQuiet waits until the stream's group has acknowledged everything, and so
// writes no more.
func awaitQuiet(t *testing.T, stream *purge.Stream) {
	t.Helper()
	testserver.Eventually(t, "the group is done", func() bool {
		groups, err := stream.Groups(background)
		return err == nil && groups[0].Lag == 0 && groups[0].Pending == 0 && !groups[0].Gap
	})
}

func TestEventsSurviveASentinelFailover(t *testing.T) {
	t.Parallel()
	server := testserver.Sentinel(t, 1)
	first, second := server.Nodes[0], server.Nodes[1]
	// Sentinel would drop the old primary's subscribers when it demotes it. A
	// primary that it cannot reach keeps them.
	first.Do(t, "ACL", "SETUSER", "default", "-client|kill", "-replicaof", "-slaveof")
	stream := openStream(t, server.Client(t), purge.StreamOptions{})
	durable, live := listenTo(t, stream), listenTo(t, openPubSub(t, server.Client(t)))
	durable.carry(t, "before")
	live.carry(t, "before")
	awaitQuiet(t, stream)
	awaitInStep(t, second, first)

	server.Failover(t)
	direct := second.Client(t)
	publish(t, openStream(t, direct, purge.StreamOptions{}), "after")
	publish(t, openPubSub(t, direct), "after")
	durable.await(t, "after")
	durable.wantGaps(t, 1) // publishers did not wait for replicas
	live.await(t, "after")
	// The old primary may have taken events that the record lacks.
	testserver.Eventually(t, "the subscriber is told that it may not have caught up", func() bool {
		_, gaps := live.heard()
		return slices.ContainsFunc(gaps, func(gap purge.Gap) bool { return !gap.CaughtUp })
	})
	durable.carry(t, "later")
	live.carry(t, "later")
}

func TestAFailoverThatLosesEventsIsAGap(t *testing.T) {
	t.Parallel()
	server := testserver.Replicated(t, 1)
	old, promoted := server.Nodes[0], server.Nodes[1]
	view, proxy := server.Proxied(t)
	// One address leads to whichever node is the primary, as in a managed service.
	var mu sync.Mutex
	primary := old
	view.Option.DialCtxFn = func(ctx context.Context, _ string, dialer *net.Dialer, config *tls.Config) (net.Conn, error) {
		mu.Lock()
		defer mu.Unlock()
		return proxy.Dial(ctx, primary.Addr, dialer, config)
	}
	stream := openStream(t, view.Client(t), purge.StreamOptions{})
	a := listenTo(t, stream)
	a.carry(t, "copied")
	awaitQuiet(t, stream)
	awaitInStep(t, promoted, old)

	promoted.Do(t, "REPLICAOF", "NO", "ONE")
	a.carry(t, "lost")
	mu.Lock()
	primary = promoted
	mu.Unlock()
	old.Kill()
	a.carry(t, "after")
	a.wantGaps(t, 1)
}

// The cases share one Cluster and run in order, the destructive one last.
func TestEventsAndManifestsOnACluster(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	for _, c := range []struct {
		name string
		test func(*testing.T, *testserver.Server)
	}{
		{"StreamWaitsForAMovingSlot", streamWaitsForAMovingSlot},
		{"RecordMovesWithItsSlot", recordMovesWithItsSlot},
		{"ManifestRefusesHalfASlot", manifestRefusesHalfASlot},
		{"ExportSurvivesAMove", exportSurvivesAMove},
		{"EventsSurviveACrash", eventsSurviveACrash},
	} {
		t.Run(c.name, func(t *testing.T) { c.test(t, server) })
	}
}

func streamWaitsForAMovingSlot(t *testing.T, server *testserver.Server) {
	name := testserver.Namespace()
	stream := openStream(t, server.Client(t), purge.StreamOptions{Name: name})
	a := listenTo(t, stream)
	a.carry(t, "before")
	move := server.HalfMove(t, keyname.EventStream(name).Events())
	finish := sync.OnceFunc(func() { move.Finish(t) })
	defer finish()
	if move.Moved != 1 || move.Left != 1 {
		t.Fatalf("the stream and its groups are not apart: %+v", move)
	}

	must(t, stream.Publish(background, purge.Event{Type: "p", ID: "during"}))
	_, err := openStream(t, server.Client(t), purge.StreamOptions{Name: name, Timeout: brief}).Groups(background)
	wantError(t, "Groups on a half-moved slot", err, tagevict.ErrUnavailable)
	finish()
	a.await(t, "during")
	a.carry(t, "after")
	a.wantGaps(t, 0)
}

func recordMovesWithItsSlot(t *testing.T, server *testserver.Server) {
	pubsub := openPubSub(t, server.Client(t))
	a := listenTo(t, pubsub)
	start, err := pubsub.Changes(background, time.Unix(1, 0))
	must(t, err)
	a.carry(t, "before")
	move := server.HalfMove(t, keyname.Changes)
	a.carry(t, "during")
	move.Finish(t)
	a.carry(t, "after")
	changes, err := pubsub.Changes(background, start.Until)
	if must(t, err); !changes.Complete || len(changes.Events) != 3 {
		t.Errorf("the record has %+v", changes)
	}
	a.wantGaps(t, 0)
}

func eventsSurviveACrash(t *testing.T, server *testserver.Server) {
	primary := server.Owner(t, server.SlotOf(t, keyname.Changes))
	name := testserver.Namespace()
	for server.Owner(t, server.SlotOf(t, keyname.EventStream(name).Events())) != primary {
		name = testserver.Namespace()
	}
	replica := server.AddReplica(t, primary)
	stream := openStream(t, server.Client(t), purge.StreamOptions{Name: name, WaitReplicas: 1})
	a, live := listenTo(t, stream), listenTo(t, openPubSub(t, server.Client(t)))
	a.carry(t, "before")
	live.carry(t, "before")
	awaitQuiet(t, stream)
	awaitInStep(t, replica, primary)

	primary.Kill()
	replica.TakeOver(t)
	publish(t, openStream(t, replica.Client(t), purge.StreamOptions{Name: name}), "after")
	a.await(t, "after")
	a.wantGaps(t, 0)
	live.carry(t, "after")
}
