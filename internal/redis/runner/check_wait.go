package runner

import (
	"context"
	"errors"
	"fmt"

	"github.com/tagevict/tagevict/internal/store"
)

// CheckWait refuses a WaitReplicas above 0 on a server that lacks WAIT. Any other
// failure is left for the first change to report.
func (r *Runner) CheckWait(ctx context.Context, replicas int) error {
	if replicas == 0 {
		return nil
	}
	_, err := r.Do(ctx, Call{Command: "WAIT", Args: []string{"0", "1"}, Repeatable: true})
	if errors.Is(err, store.ErrUnsupported) {
		return fmt.Errorf("%w: WaitReplicas needs the WAIT command, which it lacks; enable WAIT, or leave WaitReplicas at 0", store.ErrUnsupported)
	}
	return nil
}
