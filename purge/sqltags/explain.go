package sqltags

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/tagevict/tagevict/internal/cache"
	"github.com/tagevict/tagevict/internal/limits"
)

// Explanation is what a Tracer makes of a query.
type Explanation struct {
	Tags      []string // sorted
	Cacheable bool     // by a loader that sets no TTL, in a store without HoldOff
	Reason    string   // why not
}

// Explain returns the tags that a query on conn would give an entry, or why the
// entry would not be stored. It does not run the query. Arguments are in
// PostgreSQL's text format, such as 42 or {1,2}. It is an error if the server
// rejects the query, and one that matches tagevict.ErrInvalid if the arguments do not fit.
func Explain(ctx context.Context, conn *pgx.Conn, sql string, args ...string) (Explanation, error) {
	statements := splitStatements(sql)
	if len(statements) != 1 {
		return Explanation{}, fmt.Errorf("%w: explain takes one statement, got %d", limits.ErrInvalid, len(statements))
	}
	described, err := conn.PgConn().Prepare(ctx, "", sql, nil)
	if err != nil {
		return Explanation{}, fmt.Errorf("explain the query: %w", err)
	} else if want := len(described.ParamOIDs); want != len(args) {
		return Explanation{}, fmt.Errorf("%w: the query takes %d argument(s), got %d", limits.ErrInvalid, want, len(args))
	}
	given := make([]any, len(args))
	for i, arg := range args {
		given[i] = arg
	}
	e := new(cache.Fill)
	_, refusal := NewTracer(Options{}).newRequest(conn, e).tag(ctx, statements[0], given)
	switch {
	case refusal != nil && (conn.IsClosed() || errors.Is(refusal, ctx.Err())):
		return Explanation{}, fmt.Errorf("explain the query: %w", refusal)
	case refusal == nil && !e.Cacheable():
		refusal = errClock
	case refusal == nil:
		return Explanation{Tags: e.Tags(), Cacheable: true}, nil
	}
	return Explanation{Tags: e.Tags(), Reason: refusal.Error()}, nil
}
