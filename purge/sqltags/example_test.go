package sqltags_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/purge/sqltags"
)

var names *tagevict.Cache[[]string] // from tagevict.New

func Example() {
	ctx := context.Background()
	config, err := pgxpool.ParseConfig(os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	config.ConnConfig.Tracer = sqltags.NewTracer(sqltags.Options{})
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()

	// The entry goes when a product of tenant 7 is added, removed or renamed.
	fmt.Println(names.GetOrLoad(ctx, "names/7", func(ctx context.Context, _ *tagevict.Fill) ([]string, error) {
		rows, _ := pool.Query(ctx, "select name from products where tenant_id = $1", 7)
		return pgx.CollectRows(rows, pgx.RowTo[string])
	}))
}
