package testserver_test

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"os"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// wire is a bare connection, which neither retries nor reconnects.
type wire struct {
	net.Conn
	lines *bufio.Reader
}

func dialWire(t *testing.T, addr string) wire {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	w := wire{conn, bufio.NewReader(conn)}
	w.send("PING")
	if _, err := w.reply(time.Minute); err != nil {
		t.Fatal(err)
	}
	return w
}

func (w wire) send(words ...string) {
	request := fmt.Sprintf("*%d\r\n", len(words))
	for _, word := range words {
		request += fmt.Sprintf("$%d\r\n%s\r\n", len(word), word)
	}
	_, _ = w.Write([]byte(request))
}

func (w wire) reply(patience time.Duration) (string, error) {
	_ = w.SetReadDeadline(time.Now().Add(patience))
	return w.lines.ReadString('\n')
}

func TestProxyFaults(t *testing.T) {
	for name, c := range map[string]struct {
		impose            func(*testserver.Proxy)
		arrives, survives bool
	}{
		"stall":         {(*testserver.Proxy).Stall, false, true},
		"half-open":     {(*testserver.Proxy).HalfOpen, false, false},
		"drop replies":  {(*testserver.Proxy).DropReplies, true, false},
		"delay replies": {func(p *testserver.Proxy) { p.DelayReplies(time.Hour) }, true, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testserver.Miniredis(t)
			proxy := testserver.NewProxy(t, server.Addr)
			w := dialWire(t, proxy.Addr)
			c.impose(proxy)
			w.send("SET", "k", "v")
			if c.arrives {
				testserver.Eventually(t, "the request has arrived", func() bool { return server.Mini.Exists("k") })
			}
			if line, err := w.reply(500 * time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Fatalf("got %q, %v, want silence", line, err)
			}
			if arrived := server.Mini.Exists("k"); arrived != c.arrives {
				t.Errorf("request arrived: %v", arrived)
			}
			proxy.Heal()
			if line, err := w.reply(time.Minute); (line == "+OK\r\n") != c.survives || errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("after Heal: %q, %v", line, err)
			}
			dialWire(t, proxy.Addr)
		})
	}
}

func TestStalledRequestOutlivesItsSender(t *testing.T) {
	server := testserver.Miniredis(t)
	proxy := testserver.NewProxy(t, server.Addr)
	w := dialWire(t, proxy.Addr)
	proxy.Stall()
	w.send("SET", "late", "v")
	w.Close()
	proxy.Heal()
	testserver.Eventually(t, "the request has arrived", func() bool { return server.Mini.Exists("late") })
	testserver.Eventually(t, "the link is gone", func() bool { return len(proxy.Links()) == 0 })
}

func TestKillingSubscribersSparesOtherConnections(t *testing.T) {
	proxy := testserver.NewProxy(t, testserver.Miniredis(t).Addr)
	subscriber, other := dialWire(t, proxy.Addr), dialWire(t, proxy.Addr)
	subscriber.send("SUBSCRIBE", "news")
	testserver.Eventually(t, "there is a subscriber", func() bool { return len(proxy.Subscribers()) == 1 })
	proxy.Subscribers()[0].Kill()
	var err error
	for err == nil {
		_, err = subscriber.reply(time.Minute)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("the subscriber's connection stayed open")
	}
	other.send("PING")
	if line, err := other.reply(time.Minute); line != "+PONG\r\n" {
		t.Errorf("the other connection: %q, %v", line, err)
	}
}

func TestProxiedClusterFollowsMovedSlots(t *testing.T) {
	t.Parallel()
	cluster := testserver.Cluster(t)
	view, proxy := cluster.Proxied(t)
	client := view.Client(t)
	for i := range 10 {
		testserver.Do(t, client, "SET", fmt.Sprint("{nbd}", i), "v")
	}
	slot := cluster.SlotOf(t, "{nbd}")
	cluster.Reshard(t, cluster.Nodes[0], cluster.Nodes[1], slot+1)
	move := cluster.HalfMove(t, "{nbd}")
	if move.From != cluster.Nodes[1] || move.Moved != 5 || move.Left != 5 {
		t.Errorf("half-moved from %s: %d moved, %d left", move.From.Addr, move.Moved, move.Left)
	}
	move.Finish(t)
	if owner := cluster.Owner(t, slot); owner != cluster.Nodes[2] {
		t.Errorf("the slot ended on %s", owner.Addr)
	}
	for i := range 10 {
		if got, _ := testserver.Do(t, client, "GET", fmt.Sprint("{nbd}", i)).ToString(); got != "v" {
			t.Errorf("key %d = %q", i, got)
		}
	}
	for _, link := range proxy.Links() {
		if link.Target == move.To.Addr {
			return
		}
	}
	t.Error("the new owner was not reached through the proxy")
}
