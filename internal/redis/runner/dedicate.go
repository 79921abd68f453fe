package runner

import (
	"context"

	"github.com/redis/rueidis"
)

// Dedicate takes a connection of its own from client, which is the runner's or
// one of its nodes, as one step.
func (r *Runner) Dedicate(ctx context.Context, client rueidis.Client) (conn rueidis.DedicatedClient, release func(), err error) {
	step, cancel := r.Step(ctx)
	defer cancel()
	conn, release, err = dedicate(step, client)
	return conn, release, r.Explain(ctx, err)
}

// dedicate lets ctx interrupt rueidis's Dedicate, which waits for ever when the
// pool is used up. Its goroutine ends, at the latest, with the client.
func dedicate(ctx context.Context, client rueidis.Client) (rueidis.DedicatedClient, func(), error) {
	type taken struct {
		conn    rueidis.DedicatedClient
		release func()
	}
	result := make(chan taken)
	go func() {
		conn, release := client.Dedicate()
		select {
		case result <- taken{conn, release}:
		case <-ctx.Done():
			release()
		}
	}()
	select {
	case t := <-result:
		return t.conn, t.release, nil
	case <-ctx.Done():
		return nil, nil, ctx.Err()
	}
}
