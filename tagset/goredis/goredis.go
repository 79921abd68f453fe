// Package goredis makes the rueidis client that tagevict needs from a go-redis
// client, so that a service configures its connection to Redis once.
//
//	client, err := goredis.NewClient(ctx, rdb)
//	...
//	store, err := tagset.New(ctx, client, tagset.Options{Namespace: "shop"})
//
// The new client opens connections of its own. go-redis hooks do not see its
// commands.
package goredis

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/tasks"
)

// NewClient connects to what from connects to: one server, the primary that
// Sentinels name, or a Cluster. It carries over the addresses, the database, the
// credentials and their providers, TLS, the dialer, the dial timeout, the protocol
// and the client's name. ctx bounds the questions that it asks of from and of its
// credentials provider; the first connection has the dial timeout.
//
// A setting that cannot be carried over is an error that names it and matches
// [tagevict.ErrInvalid]: OnConnect, Limiter, reading from replicas, and a Cluster's
// ClusterSlots and NewClient. So is a Ring. Settings for pools, retries, timeouts,
// buffers and client-side caching tune go-redis itself, and are passed over.
//
// If a single server cannot be reached, NewClient returns the error together with
// a client that connects later, as [rueidis.NewClient] does. That is for a store
// with StartOffline.
//
// Close the client after its stores, and before from: with Sentinels it is from
// that finds the primary, and its user needs the right to INFO. go-redis does not
// show ReplicaOnly, so that is refused only if from is on a replica at the time.
func NewClient(ctx context.Context, from redis.UniversalClient) (rueidis.Client, error) {
	s, err := settingsOf(from)
	if err != nil {
		return nil, fmt.Errorf("goredis: %w: %w", tagevict.ErrInvalid, err)
	}
	c := &client{tasks: tasks.New()}
	if err = c.connect(ctx, s); err != nil {
		err = fmt.Errorf("goredis: %w", err)
	}
	if c.Client == nil {
		c.tasks.Close()
		return nil, err
	}
	return c, err
}

// client is a rueidis client with the work that keeps it in step with go-redis.
type client struct {
	rueidis.Client
	tasks *tasks.Group
}

func (c *client) connect(ctx context.Context, s settings) (err error) {
	option := s.option()
	if s.cluster && s.usesTLS(ctx) {
		// From Redis 8 on, nodes list two ports, and rueidis picks the one for TLS if
		// it has a configuration. The dialer does not use it.
		option.TLSConfig = &tls.Config{}
	}
	if option.AuthCredentialsFn, err = credentials(ctx, c.tasks, &s.node); err != nil {
		return err
	}
	if s.failover != nil {
		if option.DialCtxFn, err = followPrimary(ctx, c.tasks, s.failover, option.DialCtxFn); err != nil {
			return err
		}
	}
	if c.Client, err = rueidis.NewClient(option); err != nil {
		return fmt.Errorf("connect: %w", err)
	}
	if s.cluster && c.Mode() != rueidis.ClientModeCluster {
		c.Client.Close()
		c.Client = nil
		return errors.New("the server does not list its slots: it is no Cluster, or the user lacks +cluster|slots and +cluster|shards")
	}
	return nil
}

// Close closes the connections, and waits for the client's goroutines.
func (c *client) Close() {
	c.Client.Close()
	c.tasks.Close()
}
