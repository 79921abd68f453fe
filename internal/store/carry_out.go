package store

import (
	"context"
	"errors"
	"log/slog"

	"github.com/tagevict/tagevict/internal/tasks"
)

// CarryOut makes an invalidation even if ctx has ended: its caller has committed to the
// database already, and a client that hangs up must not undo the purge. If ctx ends first,
// the error matches ErrIncomplete, and the invalidation goes on until the group closes.
func CarryOut[R any](ctx context.Context, group *tasks.Group, logger *slog.Logger, invalidate func(context.Context) (R, error)) (R, error) {
	if ctx.Done() == nil || group.Closed() {
		return invalidate(context.WithoutCancel(ctx))
	}
	result, err := tasks.Detach(ctx, group, func(detached context.Context) (R, error) {
		result, err := invalidate(group.Bound(detached))
		if err != nil && ctx.Err() != nil {
			logger.ErrorContext(ctx, "tagevict: an invalidation failed after its caller had stopped waiting", "error", err)
		}
		return result, err
	}, nil)
	if err != nil && errors.Is(err, ctx.Err()) {
		err = Incomplete(err)
	}
	return result, err
}
