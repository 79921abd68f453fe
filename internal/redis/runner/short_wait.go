package runner

import (
	"context"
	"sync/atomic"
	"time"
)

type shortWaitKey struct{}

// ShortWait is for a caller that would rather repeat a change later than wait for
// replicas now. Under its context, a change that they do not confirm succeeds.
type ShortWait struct {
	// Limit bounds each wait for replicas. At 0 they are not asked.
	Limit time.Duration

	// Unconfirmed is set once a change has gone without its confirmation.
	Unconfirmed atomic.Bool
}

// Context returns a context under which w applies.
func (w *ShortWait) Context(ctx context.Context) context.Context {
	return context.WithValue(ctx, shortWaitKey{}, w)
}
