package goredis

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/tasks"
)

// askEvery bounds how much longer than go-redis we stay with a former primary.
const askEvery = 500 * time.Millisecond

type dialFunc = func(context.Context, string, *net.Dialer, *tls.Config) (net.Conn, error)

// followPrimary returns a dialer whose connections stay on the server that the
// Sentinels name.
//
// go-redis hides the Sentinels' addresses, but its dialer asks them, so a new
// connection always reaches the right server. An open one does not follow: a former
// primary that is alive takes writes, and loses them, until it is demoted. go-redis
// hears of a failover and moves at once. So a goroutine of group asks it which server
// it is on, and closes all connections when that changes.
func followPrimary(ctx context.Context, group *tasks.Group, from *redis.Client, dial dialFunc) (dialFunc, error) {
	replication := from.InfoMap(ctx, "replication")
	server, err := serverID(ctx, from)
	if err != nil {
		return nil, fmt.Errorf("ask for the primary's INFO: %w", err)
	}
	if replication.Item("Replication", "role") == "slave" {
		return nil, fmt.Errorf("%w: the client is on a replica; ReplicaOnly cannot be carried over", tagevict.ErrInvalid)
	}
	var current atomic.Pointer[stay]
	current.Store(newStay())
	group.Go(func() {
		for backoff.Sleep(group.Context(), askEvery) {
			if now, err := serverID(group.Context(), from); err == nil && now != server {
				server = now
				current.Swap(newStay()).end()
			}
		}
	})
	return func(ctx context.Context, addr string, dialer *net.Dialer, config *tls.Config) (net.Conn, error) {
		began := current.Load() // so that a move during the dial counts
		conn, err := dial(ctx, addr, dialer, config)
		if err != nil {
			return nil, err
		}
		return primaryConn{conn, context.AfterFunc(began.ctx, func() { _ = conn.Close() })}, nil
	}, nil
}

func serverID(ctx context.Context, from *redis.Client) (string, error) {
	info := from.InfoMap(ctx, "server")
	return info.Item("Server", "run_id"), info.Err()
}

// stay is the time on one server.
type stay struct {
	ctx context.Context
	end context.CancelFunc
}

func newStay() *stay {
	ctx, end := context.WithCancel(context.Background())
	return &stay{ctx, end}
}

type primaryConn struct {
	net.Conn
	forget func() bool
}

func (c primaryConn) Close() error {
	c.forget()
	return c.Conn.Close()
}
