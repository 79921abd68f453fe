package runner

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"
)

// ErrUnconfirmed says that a change was made on the primary, and that too few
// replicas confirmed it in time.
var ErrUnconfirmed = errors.New("too few replicas confirmed the change")

var confirmableDelete = Load("kv/delete.lua")

// Replication sends the steps of one change, and has replicas confirm each. Once
// they have failed to, it goes on without them, so that a replica that is down
// costs one wait and leaves nothing undone on the primary. It is safe for
// concurrent use.
type Replication struct {
	// Skip, unless it is nil, reports a reply after which there is nothing to confirm.
	Skip func(reply *rueidis.RedisMessage) bool

	runner      *Runner
	replicas    int
	unconfirmed atomic.Pointer[error]
}

// Replicate starts a change that so many replicas are to hold.
func (r *Runner) Replicate(replicas int) *Replication {
	return &Replication{runner: r, replicas: replicas}
}

// Err returns ErrUnconfirmed, wrapped, if any step went unconfirmed. c may be nil.
func (c *Replication) Err() error {
	if c == nil {
		return nil
	}
	if err := c.unconfirmed.Load(); err != nil {
		return *err
	}
	return nil
}

func (c *Replication) waiting() bool { return c.replicas > 0 && c.unconfirmed.Load() == nil }

// Do is DoAll, with a wait for the replicas after each call. That must really write
// something, since WAIT covers a connection's own writes only. A call that the primary ran
// has succeeded; Err tells of the replicas.
func (c *Replication) Do(ctx context.Context, calls []Call) []Reply {
	if !c.waiting() {
		return c.runner.DoAll(ctx, calls)
	}
	replies := c.runner.doAll(ctx, calls, func(ctx context.Context, commands []rueidis.Completed) []Reply {
		replies := make([]Reply, len(commands))
		var wg sync.WaitGroup
		for i, command := range commands {
			wg.Go(func() { replies[i].Message, replies[i].Err = c.sendAndWait(ctx, command) })
		}
		wg.Wait()
		return replies
	})
	for i := range replies {
		replies[i].Err = c.note(replies[i].Err)
	}
	return replies
}

// Confirm has the replicas confirm all that has been read on conn, which must
// not have been replaced since. It writes and deletes key, which must be one that
// the node holds and can do without. A scan needs this, or else:
//
//  1. another client deletes a key, and the replica does not hear of it;
//  2. the scan finds no such key, and so leaves it alone;
//  3. the replica is promoted, with the key.
func (c *Replication) Confirm(ctx context.Context, conn rueidis.DedicatedClient, key string) error {
	if !c.waiting() {
		return nil
	}
	step, cancel := c.runner.Step(ctx)
	defer cancel()
	err := conn.Do(step, c.runner.build(&Call{Script: confirmableDelete, Keys: []string{key}}, true)).Error()
	if err == nil {
		err = c.runner.wait(step, conn, c.replicas)
	}
	return c.note(c.runner.Explain(ctx, err))
}

// note keeps err if it is for want of confirmation, and returns any other.
func (c *Replication) note(err error) error {
	if !errors.Is(err, ErrUnconfirmed) {
		return err
	}
	c.unconfirmed.CompareAndSwap(nil, &err)
	return nil
}

// sendAndWait uses a connection of its own. WAIT must follow the write on the
// same one, or it could ask a newly promoted primary, and it blocks whoever
// shares it.
func (c *Replication) sendAndWait(ctx context.Context, command rueidis.Completed) (rueidis.RedisMessage, error) {
	conn, release, err := dedicate(ctx, c.runner.client)
	if err != nil {
		return rueidis.RedisMessage{}, err
	}
	msg, err := message(conn.Do(ctx, command))
	if err == nil && (c.Skip == nil || !c.Skip(&msg)) {
		err = c.runner.wait(ctx, conn, c.replicas)
	}
	if err == nil || errors.Is(err, ErrUnconfirmed) {
		release()
	} else {
		go conn.Close() // it may be stalled, and then closing takes a second
	}
	return msg, err
}

// patience returns the timeout of a WAIT. It gives up before the step does, so
// that the error can say why, and leaves a caller with an earlier deadline half
// its time for the rest of the change.
func (r *Runner) patience(step context.Context) time.Duration {
	if deadline, ok := step.Deadline(); ok && time.Until(deadline) < r.timeout*7/8 {
		return max(time.Until(deadline)/2, time.Millisecond) // 0 would wait for ever
	}
	return max(r.timeout*3/4, time.Millisecond)
}

func (r *Runner) wait(step context.Context, conn rueidis.DedicatedClient, replicas int) error {
	short, ok := step.Value(shortWaitKey{}).(*ShortWait)
	if !ok {
		return waitFor(step, conn, replicas, r.patience(step))
	}
	if short.Limit > 0 && !short.Unconfirmed.Load() {
		if err := waitFor(step, conn, replicas, short.Limit); !errors.Is(err, ErrUnconfirmed) {
			return err
		}
	}
	short.Unconfirmed.Store(true)
	return nil
}

func waitFor(step context.Context, conn rueidis.DedicatedClient, replicas int, limit time.Duration) error {
	wait := conn.B().Arbitrary("WAIT").Args(strconv.Itoa(replicas), strconv.FormatInt(limit.Milliseconds(), 10)).Build()
	confirmed, err := conn.Do(step, wait).AsInt64()
	if err == nil && confirmed < int64(replicas) {
		return fmt.Errorf("%w: %d of %d", ErrUnconfirmed, confirmed, replicas)
	}
	return err
}
