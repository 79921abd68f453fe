// Package testserver starts the servers that tests and benchmarks run on. Each
// listens on a free loopback port and is stopped by its pid.
package testserver

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/rueidis"
)

// Server is a miniredis, a real server or a real Cluster.
type Server struct {
	Addr  string               // the address, or a Cluster's seed address
	Mini  *miniredis.Miniredis // nil unless it is a miniredis
	Nodes []*Process           // the real servers; a Cluster's primaries come first

	// Option is what Client connects with.
	Option rueidis.ClientOption
}

// Missing skips the test for lack of a program, or fails it under CI=true.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s is not installed, and CI may not skip", what)
	}
	t.Skipf("%s is not installed", what)
}

// Miniredis starts a miniredis whose TTLs follow the clock. That costs it a pass
// over all keys for each command, so a test with many should turn it off.
func Miniredis(t testing.TB) *Server {
	t.Helper()
	mini := miniredis.RunT(t)
	mini.ClockTTL(true)
	return &Server{Addr: mini.Addr(), Mini: mini, Option: rueidis.ClientOption{
		InitAddress: []string{mini.Addr()}, DisableCache: true, ForceSingleClient: true,
	}}
}

// Each runs test in parallel on a miniredis, a real server and a real Cluster.
// A Cluster takes two seconds to form, so group the cases under one Each and
// keep them apart with Namespace. A run for a named binary leaves miniredis out.
func Each(t *testing.T, test func(t *testing.T, server *Server)) {
	t.Helper()
	if os.Getenv(BinaryVariable) == "" {
		t.Run("miniredis", func(t *testing.T) { t.Parallel(); test(t, Miniredis(t)) })
	}
	t.Run("redis", func(t *testing.T) { t.Parallel(); test(t, Redis(t)) })
	t.Run("cluster", func(t *testing.T) { t.Parallel(); test(t, Cluster(t)) })
}

// Client returns a new client that is closed when the test ends.
func (s *Server) Client(t testing.TB) rueidis.Client {
	t.Helper()
	return Connect(t, s.Option)
}

// Connect returns a client that is closed when the test ends.
func Connect(t testing.TB, option rueidis.ClientOption) rueidis.Client {
	t.Helper()
	option.ReadBufferEachConn, option.WriteBufferEachConn = 64<<10, 64<<10
	client, err := rueidis.NewClient(option)
	if err != nil {
		t.Fatalf("connect to %v: %v", option.InitAddress, err)
	}
	t.Cleanup(client.Close)
	return client
}

// Client returns a client of this one node, even if it is part of a Cluster.
func (p *Process) Client(t testing.TB) rueidis.Client {
	t.Helper()
	return Connect(t, rueidis.ClientOption{InitAddress: []string{p.Addr}, DisableCache: true, ForceSingleClient: true})
}

// Do runs a command and fails the test on an error. On a Cluster client, the
// second word chooses the node.
func Do(t testing.TB, client rueidis.Client, words ...string) *rueidis.RedisMessage {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	split := min(2, len(words))
	msg, err := client.Do(ctx, client.B().Arbitrary(words[0]).Keys(words[1:split]...).Args(words[split:]...).Build()).ToMessage()
	if err != nil && !rueidis.IsRedisNil(err) {
		t.Fatalf("%.200q: %v", words, err)
	}
	return &msg
}

var namespaces atomic.Int64

// Namespace returns a namespace that no other test of this process has.
func Namespace() string { return fmt.Sprint("ns", namespaces.Add(1)) }

// Eventually polls until done returns true, and fails the test after 30 s.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
