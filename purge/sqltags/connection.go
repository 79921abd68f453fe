package sqltags

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tagevict/tagevict/internal/cache"
)

// sessionLease is how long a connection relies on what it saw of its session and
// of the schema's version. After a migration the relay purges twice, further apart
// than this. So a load that used an outdated analysis began before the second
// purge, which removes its entry or makes the fence refuse it.
const sessionLease = time.Second

var (
	errOldSnapshot  = errors.New("its transaction has a snapshot from before the load")
	errNotInstalled = errors.New(`the database has no "tagctl pg install --auto"`)
)

// connection is what the Tracer keeps with a pgx.Conn, which has one user at a time.
type connection struct {
	*pgx.Conn
	session session
	beganBy *cache.Fill // whose loader began the transaction, if any did

	named           map[string]string // the SQL of prepared statements
	newName, newSQL string            // of the one being prepared
}

func connectionOf(conn *pgx.Conn) *connection {
	const key = "github.com/tagevict/tagevict/purge/sqltags"
	data := conn.PgConn().CustomData()
	c, ok := data[key].(*connection)
	if !ok {
		c = &connection{Conn: conn, named: map[string]string{}}
		data[key] = c
	}
	return c
}

func (c *connection) inTransaction() bool { return c.PgConn().TxStatus() != 'I' }

func (c *connection) preparing(name, sql string) { c.newName, c.newSQL = name, sql }

// prepared leaves out the names that pgx makes up, which have no bound.
func (c *connection) prepared(ok bool) {
	if ok && c.newName != "" && c.newName != c.newSQL && !strings.HasPrefix(c.newName, "stmtcache_") {
		c.named[c.newName] = c.newSQL
	}
}

// resolve returns the SQL and the arguments that pgx will send for a query.
func (c *connection) resolve(ctx context.Context, sql string, args []any) (_ string, _ []any, err error) {
	var rewriter pgx.QueryRewriter
options:
	for ; len(args) > 0; args = args[1:] {
		switch option := args[0].(type) {
		case pgx.QueryResultFormats, pgx.QueryResultFormatsByOID, pgx.QueryExecMode:
		case pgx.QueryRewriter:
			rewriter = option
		default:
			break options
		}
	}
	if rewriter != nil {
		sql, args, err = rewriter.RewriteQuery(ctx, c.Conn, sql, args)
	}
	if named, ok := c.named[sql]; ok {
		sql = named
	}
	return sql, args, err
}

// session is the state of a connection that bears on its queries.
type session struct {
	database string // its ID in tags, or "" without --auto
	identity string // the same for all sessions that plan a query alike
	standby  bool
	written  bool // by the transaction
	snapshot bool // the transaction keeps one for all its statements
	expires  time.Time
}

func (s *session) trusted() bool { return time.Until(s.expires) > 0 }

// sessionSQL names the server and the database too, since a copy has the same ID.
const sessionSQL = `select json_build_object(
	'Database', id,
	'Identity', row(id, version, extract(epoch from pg_postmaster_start_time()), current_database(),
		current_user, current_schemas(true), current_setting('row_security'),
		case when pg_my_temp_schema() <> 0 then
			array(select relname from pg_class where relnamespace = pg_my_temp_schema() order by 1) end)::text,
	'Standby', pg_is_in_recovery(),
	'Written', pg_current_xact_id_if_assigned() is not null,
	'Snapshot', current_setting('transaction_isolation') in ('repeatable read', 'serializable'))
from tagevict.auto`

// vouch returns the session, or says why nothing that it reads may be stored in e.
func (c *connection) vouch(ctx context.Context, e *cache.Fill) (session, error) {
	pg, s := c.PgConn(), c.session
	// A trigger hashes a value's bytes, so the server must not convert those that pgx sends.
	if encoding := pg.ParameterStatus("client_encoding"); encoding != "UTF8" && encoding != "SQL_ASCII" {
		return s, errors.New("its session's client_encoding is not UTF8")
	} else if pg.ParameterStatus("standard_conforming_strings") != "on" {
		return s, errors.New("its session has standard_conforming_strings off")
	}
	if c.inTransaction() || !s.trusted() {
		var err error
		if s, err = readSession(ctx, pg); err != nil {
			return s, fmt.Errorf("its analysis failed: %w", err)
		} else if !c.inTransaction() { // else a SET LOCAL may be in force
			c.session = s
		}
	}
	switch {
	case s.database == "":
		return s, errNotInstalled
	case s.standby && e.HoldOff() == 0:
		return s, errors.New("it runs on a standby, which may lag, and the store has no HoldOff")
	case s.written:
		return s, errors.New("its transaction has written, and may yet roll back")
	case s.snapshot && c.beganBy != e:
		return s, errOldSnapshot
	}
	return s, nil
}

// readSession takes one round trip. In a transaction it needs a savepoint, since the
// query fails if the outbox is not installed.
func readSession(ctx context.Context, pg *pgconn.PgConn) (session, error) {
	expires := time.Now().Add(sessionLease)
	var seen struct {
		Database, Identity         string
		Standby, Written, Snapshot bool
	}
	const undo = "rollback to tagevict; release tagevict"
	sql, guarded := sessionSQL, pg.TxStatus() == 'T'
	if guarded {
		sql = "savepoint tagevict;" + sql + ";" + undo
	}
	results, err := pg.Exec(ctx, sql).ReadAll()
	if guarded && pg.TxStatus() == 'E' {
		err = errors.Join(err, pg.Exec(ctx, undo).Close())
	}
	for _, result := range results {
		if err == nil && len(result.Rows) > 0 {
			err = json.Unmarshal(result.Rows[0][0], &seen)
		}
	}
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok && failure.Code == "42P01" { // undefined_table
		err = nil
	}
	return session{seen.Database, seen.Identity, seen.Standby, seen.Written, seen.Snapshot, expires}, err
}

// rolledBack runs work in a savepoint and rolls that back, so that neither its settings
// nor its errors reach the application's transaction. PgBouncer keeps it all on one
// server connection. work may give a statement that undoes what a rollback does not.
func rolledBack(ctx context.Context, pg *pgconn.PgConn, work func(cleanUp *string) error) error {
	begin, end := "", "release tagevict"
	if pg.IsBusy() || pg.TxStatus() == 'E' {
		return errors.New("the connection is busy, or its transaction has failed")
	} else if pg.TxStatus() == 'I' {
		begin, end = "begin;", "rollback"
	}
	if err := pg.Exec(ctx, begin+"savepoint tagevict").Close(); err != nil {
		if begin != "" && pg.TxStatus() != 'I' {
			_ = pg.Close(ctx)
		}
		return err
	}
	var cleanUp string
	err := work(&cleanUp)

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	if failure := pg.Exec(ctx, "rollback to tagevict;"+cleanUp+";"+end).Close(); failure != nil {
		_ = pg.Close(ctx) // the application must not go on in this state
		return errors.Join(err, failure)
	}
	return err
}

// queryJSON decodes the one value that a query returns, if it returns any. It goes
// beneath pgx, so no tracer sees it.
func queryJSON[T any](ctx context.Context, pg *pgconn.PgConn, into *T, sql string, args ...[]byte) error {
	result := pg.ExecParams(ctx, sql, args, nil, nil, nil).Read()
	if result.Err != nil || len(result.Rows) == 0 || result.Rows[0][0] == nil {
		return result.Err
	} else if !utf8.Valid(result.Rows[0][0]) { // decoding would alter it
		return errors.New("a name or a constant is not UTF-8")
	}
	return json.Unmarshal(result.Rows[0][0], into)
}
