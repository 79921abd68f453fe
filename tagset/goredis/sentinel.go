package goredis

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"sync"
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

	mu    sync.Mutex
	moves int // how often the server has changed
	conns map[*primaryConn]struct{}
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
	p := &primary{from: from, dialer: dialer, conns: map[*primaryConn]struct{}{}}
	ctx, cancel := context.WithCancel(context.Background())
	var following sync.WaitGroup
	following.Go(func() { p.follow(ctx, server) })
	p.stop = func() { cancel(); following.Wait() }
	return p, nil
}

func serverID(ctx context.Context, from *redis.Client) (string, error) {
	info := from.InfoMap(ctx, "server")
	return info.Item("Server", "run_id"), info.Err()
}

func (p *primary) follow(ctx context.Context, server string) {
	for backoff.Sleep(ctx, askEvery) {
		if now, err := serverID(ctx, p.from); err == nil && now != server {
			server = now
			p.closeAll()
		}
	}
}

func (p *primary) closeAll() {
	p.mu.Lock()
	conns := p.conns
	p.moves, p.conns = p.moves+1, map[*primaryConn]struct{}{}
	p.mu.Unlock()
	for conn := range conns {
		_ = conn.Close()
	}
}

// dial dials again if the server changed meanwhile, since closeAll has then missed
// a connection that may lead to the former one.
func (p *primary) dial(ctx context.Context, addr string, dialer *net.Dialer, config *tls.Config) (net.Conn, error) {
	for {
		p.mu.Lock()
		moves := p.moves
		p.mu.Unlock()
		raw, err := p.dialer(ctx, addr, dialer, config)
		if err != nil {
			return nil, err
		}
		if conn := (&primaryConn{raw, p}); p.add(conn, moves) {
			return conn, nil
		}
		_ = raw.Close()
	}
}

func (p *primary) add(conn *primaryConn, moves int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.moves == moves {
		p.conns[conn] = struct{}{}
	}
	return p.moves == moves
}

// primaryConn leaves its owner's set when it is closed.
type primaryConn struct {
	net.Conn
	owner *primary
}

func (c *primaryConn) Close() error {
	c.owner.mu.Lock()
	delete(c.owner.conns, c)
	c.owner.mu.Unlock()
	return c.Conn.Close()
}
