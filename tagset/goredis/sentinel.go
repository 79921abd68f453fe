package goredis

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
)

// askEvery bounds how much longer than go-redis we stay with a former primary.
const askEvery = 500 * time.Millisecond

type dialFunc = func(context.Context, string, *net.Dialer, *tls.Config) (net.Conn, error)

// primary keeps connections on the server that the Sentinels name.
//
// go-redis hides the Sentinels' addresses, but its dialer asks them, so a new
// connection always reaches the right server. An open one does not follow: a former
// primary that is alive takes writes, and loses them, until it is demoted. go-redis
// hears of a failover and moves at once. So primary asks it which server it is on,
// and closes all connections when that changes.
type primary struct {
	from   *redis.Client
	dialer dialFunc
	stop   func()

	current atomic.Pointer[context.Context] // ends when the server changes
}

func followPrimary(ctx context.Context, from *redis.Client, dialer dialFunc) (*primary, error) {
	replication := from.InfoMap(ctx, "replication")
	server, err := serverID(ctx, from)
	if err != nil {
		return nil, fmt.Errorf("ask for the primary's INFO: %w", err)
	}
	if replication.Item("Replication", "role") == "slave" {
		return nil, fmt.Errorf("%w: the client is on a replica; ReplicaOnly cannot be carried over", tagevict.ErrInvalid)
	}
	p := &primary{from: from, dialer: dialer}
	ctx, cancel := context.WithCancel(context.Background())
	moved := p.begin()
	var following sync.WaitGroup
	following.Go(func() { p.follow(ctx, server, moved) })
	p.stop = func() { cancel(); following.Wait() }
	return p, nil
}

func serverID(ctx context.Context, from *redis.Client) (string, error) {
	info := from.InfoMap(ctx, "server")
	return info.Item("Server", "run_id"), info.Err()
}

// begin starts the time on one server, and returns what ends it.
func (p *primary) begin() (moved func()) {
	current, moved := context.WithCancel(context.Background())
	p.current.Store(&current)
	return moved
}

func (p *primary) follow(ctx context.Context, server string, moved func()) {
	for backoff.Sleep(ctx, askEvery) {
		if now, err := serverID(ctx, p.from); err == nil && now != server {
			closeAll := moved
			server, moved = now, p.begin()
			closeAll()
		}
	}
}

// dial returns a connection that is closed when the server changes, or at once if it
// did so meanwhile.
func (p *primary) dial(ctx context.Context, addr string, dialer *net.Dialer, config *tls.Config) (net.Conn, error) {
	current := *p.current.Load()
	conn, err := p.dialer(ctx, addr, dialer, config)
	if err != nil {
		return nil, err
	}
	return primaryConn{conn, context.AfterFunc(current, func() { _ = conn.Close() })}, nil
}

type primaryConn struct {
	net.Conn
	forget func() bool
}

func (c primaryConn) Close() error {
	c.forget()
	return c.Conn.Close()
}
