package testserver

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/redis/rueidis"
)

// BinaryVariable names the environment variable that selects the server binary.
const BinaryVariable = "TAGEVICT_REDIS_SERVER"

func redisBinary() string { return cmp.Or(os.Getenv(BinaryVariable), "redis-server") }

// Redis starts a real server, with args added to its command line, such as
// "--maxmemory", "24mb".
func Redis(t testing.TB, args ...string) *Server {
	t.Helper()
	return realServer([]*Process{launchRedis(t, args...)})
}

func realServer(nodes []*Process) *Server {
	return &Server{Addr: nodes[0].Addr, Nodes: nodes, Option: rueidis.ClientOption{
		InitAddress: []string{nodes[0].Addr}, DisableCache: true,
	}}
}

func launchRedis(t testing.TB, args ...string) *Process {
	t.Helper()
	return launch(t, redisBinary(), "ready to accept connections", func(p *Process) {
		p.Addr = FreeAddr()
		p.args = append([]string{
			"--bind", host, "--port", portOf(p.Addr), "--cluster-port", portOf(FreeAddr()), "--save", "", "--repl-diskless-sync-delay", "0",
		}, args...)
	})
}

// Unix starts a server whose Addr is the path of a unix socket. Nodes[0].Addr
// stays a TCP address, for the test's own commands.
func Unix(t testing.TB, args ...string) *Server {
	t.Helper()
	server := Redis(t, append([]string{"--unixsocket", "redis.sock"}, args...)...)
	server.Addr = filepath.Join(server.Nodes[0].Dir, "redis.sock")
	server.Option.InitAddress = []string{server.Addr}
	server.Option.DialCtxFn = func(ctx context.Context, addr string, dialer *net.Dialer, _ *tls.Config) (net.Conn, error) {
		return dialer.DialContext(ctx, "unix", addr)
	}
	Eventually(t, "the socket exists", func() bool { _, err := os.Stat(server.Addr); return err == nil })
	return server
}
