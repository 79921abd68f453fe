package frameworks

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"

	"github.com/tagevict/tagevict/internal/testing/sqlcache"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/sqltags"
)

func shopThroughGORM(t *testing.T, options *gorm.Config) (*sqlcache.Fixture, *gorm.DB) {
	f := sqlcache.New(t, testserver.Postgres(t).Database(t), sqlcache.ShopSchema, sqlcache.Options{})
	config, err := pgx.ParseConfig(f.URL)
	sqlcache.Check(t, err)
	config.Tracer = sqltags.NewTracer(sqltags.Options{})
	pool := stdlib.OpenDB(*config)
	t.Cleanup(func() { _ = pool.Close() })
	db, err := gorm.Open(postgres.New(postgres.Config{Conn: pool}), options)
	sqlcache.Check(t, err)
	return f, db
}

func TestTheShopThroughGORMIsNeverStaleAndKeepsWhatItShould(t *testing.T) {
	t.Parallel()
	f, db := shopThroughGORM(t, &gorm.Config{})
	f.RunShop(func(read sqlcache.ShopRead) sqlcache.Loader {
		// GORM takes a ? for each use of an argument.
		var args []any
		sql := regexp.MustCompile(`\$\d`).ReplaceAllStringFunc(read.SQL, func(param string) string {
			number, _ := strconv.Atoi(param[1:])
			args = append(args, read.Args[number-1])
			return "?"
		})
		return func(ctx context.Context) (string, error) {
			var rows []string
			err := db.WithContext(ctx).Raw("select q::text from ("+sql+") q", args...).Scan(&rows).Error
			return fmt.Sprint(rows), err
		}
	})
}

func TestGORMsOwnQueriesAreTagged(t *testing.T) {
	t.Parallel()
	type Variant struct{ ID, ProductID, Cents int }
	type Brand struct {
		ID   int
		Name string
	}
	type Product struct {
		ID, BrandID int
		Brand       Brand
		Variants    []Variant
	}
	f, db := shopThroughGORM(t, &gorm.Config{PrepareStmt: true})
	load := func(ctx context.Context) (string, error) {
		var p Product
		err := db.WithContext(ctx).Joins("Brand").Preload("Variants", func(db *gorm.DB) *gorm.DB { return db.Order("id") }).First(&p, 1).Error
		return fmt.Sprint(p), err
	}
	f.Compare("product", load)
	for _, c := range []struct {
		write *gorm.DB
		kept  bool
	}{
		{db.Model(&Variant{ID: 1}), false},
		{db.Model(&Variant{ID: 3}), true},
	} {
		sqlcache.Check(t, c.write.Update("cents", 1).Error)
		if f.Drain(); f.Compare("product", load) != c.kept {
			t.Errorf("after a change to %v, want a hit: %t", c.write.Statement.Model, c.kept)
		}
	}
	f.Write("update brands set name = 'renamed'")
	f.Compare("product", load)
}
