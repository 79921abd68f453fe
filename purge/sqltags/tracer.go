package sqltags

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/maypok86/otter/v2"

	"github.com/tagevict/tagevict/internal/cache"
	"github.com/tagevict/tagevict/internal/limits"
)

const defaultMaxStatements = 5000

// Options configures a Tracer. The zero value is ready to use.
type Options struct {
	// MaxStatements bounds how many statements' analyses are kept. One counts once
	// for each role and search path that runs it, and once more for each 4 KiB of
	// its text. The default is 5,000.
	MaxStatements int
}

// Tracer is a value for pgx's ConnConfig.Tracer. Any number of pools, and of
// databases, may share one. pgx's multitracer puts it beside other tracers.
type Tracer struct {
	texts    *otter.Cache[string, []statement]
	analyses *otter.Cache[analysisKey, *analysis]
}

// analysisKey is all that a statement's plan depends on.
type analysisKey struct{ session, sql string }

var (
	_ pgx.QueryTracer    = (*Tracer)(nil)
	_ pgx.BatchTracer    = (*Tracer)(nil)
	_ pgx.PrepareTracer  = (*Tracer)(nil)
	_ pgx.CopyFromTracer = (*Tracer)(nil)
)

// NewTracer returns a Tracer. It needs no closing.
func NewTracer(options Options) *Tracer {
	limit := uint64(defaultMaxStatements)
	if options.MaxStatements > 0 {
		limit = uint64(options.MaxStatements)
	}
	weight := func(sql string) uint32 { return uint32(1 + len(sql)/4096) }
	return &Tracer{
		texts: otter.Must(&otter.Options[string, []statement]{
			MaximumWeight: limit,
			Weigher:       func(sql string, _ []statement) uint32 { return weight(sql) },
		}),
		analyses: otter.Must(&otter.Options[analysisKey, *analysis]{
			MaximumWeight: limit,
			Weigher:       func(key analysisKey, _ *analysis) uint32 { return weight(key.sql) },
		}),
	}
}

// TraceQueryStart tags the entry that ctx is loading, if there is one.
func (t *Tracer) TraceQueryStart(ctx context.Context, conn *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	t.newRequest(conn, cache.ActiveFill(ctx)).add(ctx, data.SQL, data.Args)
	return ctx
}

// TraceBatchStart does the same for each query of a batch.
func (t *Tracer) TraceBatchStart(ctx context.Context, conn *pgx.Conn, data pgx.TraceBatchStartData) context.Context {
	r := t.newRequest(conn, cache.ActiveFill(ctx))
	for _, query := range data.Batch.QueuedQueries {
		r.add(ctx, query.SQL, query.Arguments)
	}
	return ctx
}

// TracePrepareStart learns the SQL of a statement that will be run by its name.
func (t *Tracer) TracePrepareStart(ctx context.Context, conn *pgx.Conn, data pgx.TracePrepareStartData) context.Context {
	connectionOf(conn).preparing(data.Name, data.SQL)
	return ctx
}

// TracePrepareEnd completes TracePrepareStart.
func (t *Tracer) TracePrepareEnd(_ context.Context, conn *pgx.Conn, data pgx.TracePrepareEndData) {
	connectionOf(conn).prepared(data.Err == nil)
}

// TraceCopyFromStart keeps an entry whose loader writes from being stored.
func (t *Tracer) TraceCopyFromStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceCopyFromStartData) context.Context {
	if e := cache.ActiveFill(ctx); e != nil {
		e.Refuse("COPY FROM: it writes")
	}
	return ctx
}

// TraceQueryEnd does nothing. Tags come before the result, so they also cover an
// error such as pgx.ErrNoRows.
func (t *Tracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

// TraceBatchQuery does nothing.
func (t *Tracer) TraceBatchQuery(context.Context, *pgx.Conn, pgx.TraceBatchQueryData) {}

// TraceBatchEnd does nothing.
func (t *Tracer) TraceBatchEnd(context.Context, *pgx.Conn, pgx.TraceBatchEndData) {}

// TraceCopyFromEnd does nothing.
func (t *Tracer) TraceCopyFromEnd(context.Context, *pgx.Conn, pgx.TraceCopyFromEndData) {}

// request is the statements that pgx is about to send together.
type request struct {
	tracer *Tracer
	conn   *connection
	entry  *cache.Fill // nil outside a loader

	// changed says that a statement may alter the session of those after it,
	// which cannot be looked at in between.
	changed bool
}

func (t *Tracer) newRequest(conn *pgx.Conn, e *cache.Fill) *request {
	c := connectionOf(conn)
	if !c.inTransaction() {
		c.beganBy = e
	}
	return &request{tracer: t, conn: c, entry: e}
}

// add takes a query as the application gave it to pgx.
func (r *request) add(ctx context.Context, sql string, args []any) {
	if r.entry == nil && r.conn.beganBy == nil && !r.conn.session.trusted() {
		return // the next load looks at the session anyway
	}
	sql, args, err := r.conn.resolve(ctx, sql, args)
	if err != nil {
		return // pgx fails in the same way, and sends nothing
	}
	for _, s := range r.tracer.statements(sql) {
		changesSession := s.changesSession
		if r.entry != nil {
			a, err := r.tag(ctx, s, args)
			if err != nil {
				r.entry.Refuse(describe(s, err))
			} else if a != nil {
				changesSession = a.changesSession
			}
		}
		if changesSession {
			r.conn.session = session{}
		}
		if s.kind == importsSnapshot {
			r.conn.beganBy = nil
		}
		r.changed = r.changed || changesSession || s.kind == endsTransaction
	}
}

// tag gives the entry a statement's tags, or says why it must not be stored. The
// analysis is nil for a statement that reads nothing.
func (r *request) tag(ctx context.Context, s statement, args []any) (*analysis, error) {
	switch {
	case s.kind == readsNothing || s.kind == endsTransaction:
		return nil, nil
	case s.kind == importsSnapshot:
		return nil, errOldSnapshot
	case s.kind == tooLong:
		return nil, errors.New("its text is over 1 MiB")
	case s.kind != query:
		return nil, errors.New("it writes, or is no plain query")
	case r.changed:
		return nil, errors.New("it is sent together with a statement that may change the role or the search path")
	}
	session, err := r.conn.vouch(ctx, r.entry)
	if err != nil {
		return nil, err
	}
	key := analysisKey{session.identity, s.sql}
	a, ok := r.tracer.analyses.GetIfPresent(key)
	if !ok {
		if a, err = analyse(ctx, r.conn.PgConn(), session.database, s.sql); err != nil {
			return nil, fmt.Errorf("its analysis failed: %w", err)
		}
		r.tracer.analyses.Set(key, a)
	}
	if a.refusal != nil {
		return nil, a.refusal
	} else if len(args) < len(a.params) {
		return nil, fmt.Errorf("it has %d parameters and %d arguments", len(a.params), len(args))
	}
	bound := arguments{r.conn.TypeMap(), a.params, args}
	if a.readsClock || a.usesTimes && bound.nameTheClock() {
		r.entry.RequireTTL(describe(s, errClock))
	}
	r.entry.Tag(a.tags(bound, r.entry.Tags())...)
	return a, nil
}

var errClock = errors.New("it reads the clock, so it is stored only if its loader sets a TTL")

// describe leaves out the statement's literals, which may be personal or secret.
func describe(s statement, reason error) string {
	return fmt.Sprintf("query %s: %v", limits.Quote(s.outline), reason)
}

func (t *Tracer) statements(sql string) []statement {
	statements, ok := t.texts.GetIfPresent(sql)
	if !ok {
		statements = splitStatements(sql)
		if len(sql) <= maxTextBytes {
			t.texts.Set(sql, statements)
		}
	}
	return statements
}
