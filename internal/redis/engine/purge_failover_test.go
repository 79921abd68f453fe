package engine

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/redis/counter"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func liveEntries(t *testing.T, e *Engine, keys []string) (fresh, soft int) {
	t.Helper()
	result, err := e.Read(t.Context(), tagevict.ReadRequest{Keys: keys})
	ok(t, err)
	for _, hit := range result.Hits {
		if hit.SoftPurged {
			soft++
		} else if hit.Found {
			fresh++
		}
	}
	return fresh, soft
}

// timeOutWaits ends each WAIT on a server at once, as its timeout would later.
func timeOutWaits(t *testing.T, client rueidis.Client) {
	blocked := regexp.MustCompile(`(?m)^id=(\d+) .* flags=b .* cmd=wait `)
	var wg sync.WaitGroup
	t.Cleanup(wg.Wait)
	wg.Go(func() {
		for ctx := t.Context(); backoff.Sleep(ctx, 5*time.Millisecond); {
			clients, _ := client.Do(ctx, client.B().ClientList().Build()).ToString()
			for _, match := range blocked.FindAllStringSubmatch(clients, -1) {
				client.Do(ctx, client.B().Arbitrary("CLIENT", "UNBLOCK", match[1]).Build())
			}
		}
	})
}

func TestReplicaThatIsDownCostsOneWaitAndLeavesNothingUndone(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	timeOutWaits(t, client)
	for name, invalidate := range map[string]func(keys []string) tagevict.InvalidateRequest{
		"a large tag": func([]string) tagevict.InvalidateRequest { return tagevict.InvalidateRequest{Tags: []string{"t"}} },
		"a soft purge": func([]string) tagevict.InvalidateRequest {
			return tagevict.InvalidateRequest{Tags: []string{"t"}, Soft: time.Hour}
		},
		"many tags":  func(keys []string) tagevict.InvalidateRequest { return tagevict.InvalidateRequest{Tags: keys} },
		"many keys":  func(keys []string) tagevict.InvalidateRequest { return tagevict.InvalidateRequest{Keys: keys} },
		"everything": func([]string) tagevict.InvalidateRequest { return tagevict.InvalidateRequest{All: true} },
	} {
		for _, kind := range []Kind{TagSets, Lazy} {
			t.Run(name+"/"+kind.String(), func(t *testing.T) {
				config := Config{Kind: kind, Namespace: testserver.Namespace(), Timeout: time.Minute}
				writer := open(t, client, config)
				config.WaitReplicas = 1
				e := open(t, client, config)
				keys := names("k", 1200)
				entries := make([]tagevict.Entry, len(keys))
				for i, key := range keys {
					entries[i] = tagevict.Entry{Key: key, Tags: []string{"t", key}}
				}
				ok(t, writer.SetMany(t.Context(), entries))
				testserver.Do(t, client, "CONFIG", "RESETSTAT")

				_, err := e.Invalidate(t.Context(), invalidate(keys))
				if !errors.Is(err, tagevict.ErrIncomplete) || !errors.Is(err, runner.ErrUnconfirmed) {
					t.Errorf("Invalidate() = %v", err)
				}
				waits := commandCalls(t, client)["wait"]
				if fresh, _ := liveEntries(t, writer, keys); fresh > 0 || waits != 1 {
					t.Errorf("%d entries are left after %d waits", fresh, waits)
				}
			})
		}
	}
}

// pair is a primary and its replica, behind one address that follows the primary.
type pair struct {
	primary, replica *testserver.Process
	link             *testserver.Proxy // carries the replication
	front            *testserver.Proxy // carries the clients
	promoted         atomic.Bool
}

func newPair(t *testing.T, replicaShift time.Duration) *pair {
	p := &pair{primary: testserver.Redis(t).Nodes[0], replica: testserver.Redis(t).Nodes[0]}
	if replicaShift != 0 {
		p.replica.ShiftableClock(t).Set(t, replicaShift)
	}
	p.link, p.front = testserver.NewProxy(t, p.primary.Addr), testserver.NewProxy(t, p.primary.Addr)
	host, port, _ := net.SplitHostPort(p.link.Addr)
	p.replica.Do(t, "REPLICAOF", host, port)
	own := p.primary.Client(t)
	testserver.Eventually(t, "the replica confirms a write", func() bool {
		confirmed, _ := own.DoMulti(t.Context(), own.B().Incr().Key("n").Build(), own.B().Wait().Numreplicas(1).Timeout(100).Build())[1].AsInt64()
		return confirmed == 1
	})
	return p
}

func (p *pair) open(t *testing.T) *Engine {
	return open(t, testserver.Connect(t, rueidis.ClientOption{
		InitAddress: []string{p.primary.Addr}, DisableCache: true, ForceSingleClient: true,
		DialCtxFn: func(ctx context.Context, target string, dialer *net.Dialer, config *tls.Config) (net.Conn, error) {
			if p.promoted.Load() {
				target = p.replica.Addr
			}
			return p.front.Dial(ctx, target, dialer, config)
		},
	}), Config{ReadMode: ReadPlain, WaitReplicas: 1, Timeout: time.Minute, HistoryBytes: -1})
}

// failOver promotes the replica, without what the link has been holding back.
func (p *pair) failOver(t *testing.T) {
	p.replica.Do(t, "REPLICAOF", "NO", "ONE")
	p.promoted.Store(true)
	p.front.Kill()
	p.primary.Follow(t, p.replica)
}

// The scan finds nothing to do, because of a delete that the replica never gets.
func TestFailoverRevivesNothingThatAScanPassedOver(t *testing.T) {
	t.Parallel()
	for scan, request := range map[string]tagevict.InvalidateRequest{
		"SCAN":  {All: true},
		"SSCAN": {Tags: []string{"t"}, Soft: time.Hour},
	} {
		t.Run(scan, func(t *testing.T) {
			t.Parallel()
			p := newPair(t, 0)
			e := p.open(t)
			keys, direct := fill(t, e, "k", 600, "t"), p.primary.Client(t)
			doomed := []string{"UNLINK", e.shards[0].name.Key(keyname.Sets, "t")}
			for _, key := range keys {
				doomed = append(doomed, e.shards[0].entries+key)
			}
			scanning, resume := make(chan struct{}), make(chan struct{})
			pause := sync.OnceFunc(func() {
				close(scanning)
				<-resume
			})
			p.front.OnRequest(func(_ *testserver.Link, data []byte) {
				if bytes.Contains(data, []byte("\r\n"+scan+"\r\n")) {
					pause()
				}
			})
			done := make(chan error, 1)
			go func() {
				_, err := e.Invalidate(t.Context(), request)
				done <- err
			}()
			<-scanning
			p.link.Stall()
			testserver.Do(t, direct, doomed...)
			close(resume)
			testserver.Eventually(t, "the call waits for the replica", func() bool {
				return testserver.Info(t, direct, "clients")["blocked_clients"] == "1"
			})
			p.failOver(t)
			ok(t, <-done)
			if fresh, _ := liveEntries(t, e, keys); fresh > 0 {
				t.Errorf("%d entries are back", fresh)
			}
		})
	}
}

func TestFailoverRevivesNoCounterThatAScanPassedOver(t *testing.T) {
	t.Parallel()
	p := newPair(t, 0)
	counters := counter.Set{Runner: p.open(t).run, Namespace: "shop", TTL: time.Hour, Replicas: 1}
	before, err := counters.Bump(t.Context(), []string{"s"})
	ok(t, err)
	p.link.Stall()
	direct := p.primary.Client(t)
	testserver.Do(t, direct, "UNLINK", keyname.Counter("shop", "s")) // as eviction would
	done := make(chan error, 1)
	go func() {
		_, err := counters.BumpAll(t.Context())
		done <- err
	}()
	testserver.Eventually(t, "the call has ended or waits for the replica", func() bool {
		return len(done) > 0 || testserver.Info(t, direct, "clients")["blocked_clients"] == "1"
	})
	p.failOver(t)
	ok(t, <-done)
	if after, err := counters.Read(t.Context(), []string{"s"}); after["s"] == before["s"] || err != nil {
		t.Errorf("the version was %v and is %v, %v", before, after, err)
	}
}

func TestTicketThatAPromotedReplicaNeverIssuedIsRefused(t *testing.T) {
	t.Parallel()
	p := newPair(t, -5*time.Second)
	e := p.open(t)
	takeTicket(t, e, "plain")
	takeTicket(t, e, "leased")
	_, err := e.Purge(t.Context(), "has the replica confirm those")
	ok(t, err)
	time.Sleep(500 * time.Millisecond) // the lost tickets' lead over the replica's log

	p.link.Stall()
	plain := takeTicket(t, e, "plain")
	leased, err := e.Lease(t.Context(), tagevict.LeaseRequest{Acquire: []string{"leased"}, TTL: time.Minute})
	ok(t, err)
	p.failOver(t)
	_, err = e.Purge(t.Context(), "t")
	ok(t, err)

	// A write is not sent again on the connections that the failover broke.
	after := p.open(t)
	for _, ticket := range []tagevict.Ticket{plain, leased.Leases[0].Ticket} {
		if passes(t, after, ticket, "t") {
			t.Errorf("the %s ticket from before the purge was accepted", ticket.Key)
		}
		if !fills(t, after, ticket.Key, "t") {
			t.Errorf("a new ticket for %q was refused", ticket.Key)
		}
	}
}
