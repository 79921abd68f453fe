package engine

import (
	"context"
	"errors"
	"sync"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// A large entry travels beside its script, because Lua copies and hashes every byte
// of an argument:
//
//  1. A plain SET stages it under a random name that no reader or purger looks at.
//  2. In the same pipeline, the script checks the fence, registers the tags and
//     renames the staged key to the entry's. Only this step is visible.
//
// The script removes the staged entries that it refuses. If it fails, the writer
// removes them; and if the writer dies, their TTL does.

// largeValue is the size from which Lua's cost for a value exceeds that of the
// commands that keep the value out of Lua.
const largeValue = 4096

// buffers holds the memory of large entries that have been written. Allocating it
// anew would cost the client more than the rest of the write.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

// recycle gives w's memory to a later write. Only a write that has succeeded may, since
// after an error the client can still be sending it.
func (w *write) recycle() {
	if w.buffer != nil {
		w.data = ""
		buffers.Put(w.buffer)
	}
}

// stageCall returns the SET that stages w. A late copy of it could leave a key behind,
// so it is not repeatable.
func (e *Engine) stageCall(s *shard, w *write) runner.Call {
	return runner.Call{Command: "SET", Keys: []string{s.staged + nonce()}, Args: []string{w.data, "PX", millis(2 * e.run.Timeout())}}
}

// recoverStaged handles a script that failed, or wrote nothing because a staged entry
// was missing. It takes the replies to the SETs and the script, and returns the
// batch's outcome.
func (e *Engine) recoverStaged(ctx context.Context, b *writeBatch, sets []runner.Reply, script runner.Reply) runner.Reply {
	unlink := runner.Call{Command: "UNLINK", Keys: b.staged, Repeatable: true}
	if ctx.Err() != nil || errors.Is(script.Err, tagevict.ErrUnavailable) {
		b.shard.cleanup.add(unlink, 2*e.run.Timeout()) // the caller must not wait again
		return script
	}
	if _, err := e.run.Do(ctx, unlink); err != nil {
		b.shard.cleanup.add(unlink, 2*e.run.Timeout())
	}
	if script.Err != nil {
		return script
	}
	for _, set := range sets {
		if errors.Is(set.Err, tagevict.ErrFull) {
			return set
		}
	}
	// The entry was evicted, or its SET was redirected and came after the script.
	// Passing it as an argument cannot fail in that way.
	b.staged = nil
	return e.sendWriteCall(ctx, b)
}
