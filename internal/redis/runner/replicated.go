package runner

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"

	"github.com/redis/rueidis"
)

var errUnreplicated = errors.New("too few replicas confirmed the change")

// DoReplicated is DoAll for calls that succeed only once that many replicas
// hold their writes. Each call must really write something: WAIT covers a
// connection's own writes only.
func (r *Runner) DoReplicated(ctx context.Context, calls []Call, replicas int) []Reply {
	if replicas == 0 {
		return r.DoAll(ctx, calls)
	}
	return r.doAll(ctx, calls, func(ctx context.Context, commands []rueidis.Completed) []Reply {
		replies := make([]Reply, len(commands))
		var wg sync.WaitGroup
		for i, command := range commands {
			wg.Go(func() { replies[i].Message, replies[i].Err = r.sendAndWait(ctx, command, replicas) })
		}
		wg.Wait()
		return replies
	})
}

// sendAndWait uses a connection of its own. WAIT must follow the write on the
// same one, or it could ask a newly promoted primary, and it blocks whoever
// shares it.
func (r *Runner) sendAndWait(ctx context.Context, command rueidis.Completed, replicas int) (rueidis.RedisMessage, error) {
	conn, release, err := dedicate(ctx, r.client)
	if err != nil {
		return rueidis.RedisMessage{}, err
	}
	msg, err := message(conn.Do(ctx, command))
	if err != nil {
		go conn.Close() // it may be stalled, and then closing takes a second
		return msg, err
	}
	// WAIT gives up before the step does, so that the error can say why.
	patience := max(r.timeout.Milliseconds()*3/4, 1)
	wait := conn.B().Arbitrary("WAIT").Args(strconv.Itoa(replicas), strconv.FormatInt(patience, 10)).Build()
	confirmed, err := conn.Do(ctx, wait).AsInt64()
	if err != nil {
		go conn.Close()
		return msg, err
	}
	release()
	if confirmed < int64(replicas) {
		return msg, fmt.Errorf("%w: %d of %d", errUnreplicated, confirmed, replicas)
	}
	return msg, nil
}
