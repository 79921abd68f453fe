package main

import (
	"context"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/purge/sqltags"
)

type pgExplainJSON struct {
	Tags      []string `json:"tags"`
	Cacheable bool     `json:"cacheable"`
	Reason    string   `json:"reason"`
}

func pgExplainCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "explain SQL [ARG...]",
		Short: "Show a query's tags, or why it would not be cached",
		Long: `Show the tags that package sqltags gives an entry whose loader runs this query,
or why the entry would not be stored. The query is planned, and not run.

Each ARG is the value of a parameter, from $1 on, as PostgreSQL would print it.
Connect as the application does, since a plan depends on the role and the search path.`,
		Example: `  tagctl pg explain 'select name from products where id = $1' 42
  tagctl pg explain --json -- 'select * from stock where id = any($1) and n > $2' '{1,2}' -1`,
	}
	database := newDatabaseFlag(cmd)
	return runs(cmd, func(ctx context.Context, args []string) error {
		db, err := database.open(ctx, a)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(ctx, a.timeout)
		defer cancel()
		var e sqltags.Explanation
		err = db.AcquireFunc(ctx, func(conn *pgxpool.Conn) (err error) {
			e, err = sqltags.Explain(ctx, conn.Conn(), args[0], args[1:]...)
			return err
		})
		// These classes are mistakes in the query: in a literal, or in its syntax or names.
		if mistake, ok := errors.AsType[*pgconn.PgError](err); ok && (strings.HasPrefix(mistake.Code, "22") || strings.HasPrefix(mistake.Code, "42")) {
			return usagef("%s rejects the query: %s", db.name, mistake.Message)
		} else if err != nil {
			return db.explain(err)
		} else if a.json {
			return a.printJSON(pgExplainJSON{jsonNames(e.Tags), e.Cacheable, e.Reason})
		}
		for _, tag := range e.Tags {
			a.printf("%s\n", tag)
		}
		if !e.Cacheable {
			a.printf("Not cached: %s.\n", a.name(e.Reason))
		}
		return a.stdout.failure()
	})
}
