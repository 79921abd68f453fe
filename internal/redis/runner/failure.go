package runner

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/store"
)

// connectionRetries is enough to replace each of a client's pooled connections
// after a restart, and few enough for a dead server to be reported at once.
const connectionRetries = 5

// afterRefusal spaces out the repeats of a call that the server put off.
var afterRefusal = backoff.Policy{First: 2 * time.Millisecond, Max: 100 * time.Millisecond}

// attempt is what has happened to one call within a step.
type attempt struct {
	withSource bool  // the server did not know the script
	refusals   int   // times the server refused it for now
	broken     int   // times the connection failed
	last       error // the latest failure other than running out of time
}

// failed notes err and says whether and when to send the call again.
func (a *attempt) failed(ctx context.Context, r *Runner, call *Call, err error) (pause time.Duration, again bool) {
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, ErrUnconfirmed) {
		return 0, false
	}
	var reply *rueidis.RedisError
	if !errors.As(err, &reply) {
		a.last = err
		a.broken++
		return time.Duration(a.broken-1) * 2 * time.Millisecond, a.broken <= connectionRetries && (call.Repeatable || unsent(err))
	}
	if reply.IsNoScript() && !a.withSource {
		a.withSource = true
		return 0, true
	}
	a.last = err
	a.refusals++
	if demoted(err) && r.Cluster() && len(call.Keys) > 0 {
		// A demoted node runs the scripts of a client that reads from replicas,
		// and redirects only plain writes. This one shortens no TTL, and the
		// redirection makes the client find the new primary.
		r.client.Do(ctx, r.client.B().Arbitrary("PEXPIRE").Keys(call.Keys[0]).Args("1", "GT").Build())
	}
	// Nothing leads a client of one fixed address to the new primary.
	stuck := demoted(err) && r.client.Mode() == rueidis.ClientModeStandalone
	return afterRefusal.Pause(a.refusals - 1), transient(err) && !stuck
}

// cause prefers what the server last said to the timeout that ended the step.
func (a *attempt) cause(err error) error {
	if a.last != nil && errors.Is(err, context.DeadlineExceeded) {
		return a.last
	}
	return err
}

func unsent(err error) bool {
	var op *net.OpError
	return errors.As(err, &op) && op.Op == "dial" || errors.Is(err, rueidis.ErrNoSlot)
}

// code returns the first word of an error reply.
func code(err error) string {
	word, _, _ := strings.Cut(err.Error(), " ")
	return word
}

// demoted reports a write that reached a replica. Inside a script on a Cluster,
// Valkey calls the key "non local".
func demoted(err error) bool {
	return code(err) == "READONLY" || strings.Contains(err.Error(), "non local key")
}

// transient reports an error reply to a call that changed nothing and may
// succeed shortly.
func transient(err error) bool {
	switch code(err) {
	case "TRYAGAIN", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "BUSY", "MOVED", "ASK", "NOREPLICAS":
		return true
	}
	return demoted(err)
}

// Denied reports whether the text of an error reply is about credentials or
// rights.
func Denied(text string) bool {
	word, _, _ := strings.Cut(text, " ")
	return word == "NOPERM" || word == "NOAUTH" || word == "WRONGPASS" ||
		strings.Contains(text, "user executing the script can't") || strings.Contains(text, "ACL failure")
}

// Explain turns an error from rueidis into the caller's own context error, or
// wraps it in the root package's error for its kind. ctx is the caller's
// context, not the step's.
func (r *Runner) Explain(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	// A socket's deadline can fire just before the context's own timer.
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) <= 0 {
		return context.DeadlineExceeded
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w: no answer within %v", store.ErrUnavailable, r.timeout)
	}
	text := err.Error()
	var reply *rueidis.RedisError
	var kind error
	switch word := code(err); {
	case Denied(text):
		kind = store.ErrDenied
	case !errors.As(err, &reply), transient(err), word == "UNBLOCKED", word == "MISCONF",
		strings.Contains(text, "WAIT cannot be used with replica"): // it was demoted after the write
		kind = store.ErrUnavailable
	case word == "OOM":
		kind = store.ErrFull
	case strings.Contains(text, "unknown command"), strings.Contains(text, "Unknown Redis command"), strings.Contains(text, "Unknown command"):
		kind = store.ErrUnsupported
	default:
		return err
	}
	return fmt.Errorf("%w: %w", kind, err)
}
