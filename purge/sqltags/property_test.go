package sqltags_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tagevict/tagevict/internal/testing/sqlcache"
	"github.com/tagevict/tagevict/purge"
)

var (
	comparisons = flag.Int("comparisons", 1500, "how many cached results the property test compares with the database")
	firstSeed   = flag.Uint64("seed", 1, "the seed of the property test's first schema")
)

const (
	queriesPerSchema = 60
	roundsPerSchema  = 25
)

func TestRandomQueriesAreNeverStale(t *testing.T) {
	t.Parallel()
	var total outcome
	for seed := *firstSeed; total.compared < *comparisons && !t.Failed(); seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			o := runRandomSchema(t, seed, nil)
			for _, stale := range o.stale {
				t.Error(stale)
			}
			total.compared, total.hits = total.compared+o.compared, total.hits+o.hits
		})
	}
	t.Logf("%d comparisons, of which %d were hits", total.compared, total.hits)
	if total.hits < total.compared/3 {
		t.Error("too few hits to show anything")
	}
}

func TestRandomQueriesAreStaleWithATagLeftOut(t *testing.T) {
	t.Parallel()
	for kind, leftOut := range map[string]func(string) bool{
		"rows":         func(tag string) bool { return strings.HasSuffix(tag, ":rows") },
		"column":       func(tag string) bool { return strings.Contains(tag, "/") },
		"parent's key": func(tag string) bool { return strings.Contains(tag, ".") },
	} {
		t.Run(kind, func(t *testing.T) {
			for seed := range uint64(20) {
				if len(runRandomSchema(t, *firstSeed+seed, leftOut).stale) > 0 {
					return
				}
			}
			t.Error("no read was stale")
		})
	}
}

type outcome struct {
	compared, hits int
	stale          []string
}

// runRandomSchema repeats a round: a few transactions race with each other and with
// loads, the relay catches up, and each query's entry is compared with the database.
// The relay drops the tags that leftOut matches, unless that is nil.
func runRandomSchema(t *testing.T, seed uint64, leftOut func(string) bool) (o outcome) {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0))}
	var options sqlcache.Options
	if leftOut != nil {
		options.Target = func(store purge.Target) purge.Target {
			return purge.TargetFunc(func(ctx context.Context, tags ...string) (int, error) {
				return store.Purge(ctx, append(slices.DeleteFunc(slices.Clone(tags), leftOut), "none")...)
			})
		}
	}
	schema := g.schema()
	f := sqlcache.New(t, postgres(t).Database(t), schema, options)
	keys, loaders := make([]string, queriesPerSchema), make([]sqlcache.Loader, queriesPerSchema)
	for i := range keys {
		sql, args := g.query()
		keys[i], loaders[i] = fmt.Sprint(sql, " ", args), sqlcache.Query(f.Pool, sql, args...)
	}
	for round := 0; round < roundsPerSchema && len(o.stale) == 0; round++ {
		var racers sync.WaitGroup
		var writes []string
		for range min(round, 1+g.IntN(3)) {
			statements, commit := []string{g.write(), g.write()}[:1+g.IntN(2)], g.IntN(8) > 0
			writes = append(writes, statements...)
			racers.Go(func() { runTransaction(t, f, statements, commit) })
		}
		for _, i := range g.Perm(len(keys))[:6] {
			racers.Go(func() {
				err := f.Cache.Delete(t.Context(), keys[i])
				if _, _, loadErr := f.Get(keys[i], loaders[i]); err != nil || loadErr != nil {
					t.Errorf("%s: %v", keys[i], errors.Join(err, loadErr))
				}
			})
		}
		racers.Wait()
		f.Drain()
		for i, key := range keys {
			cached, hit, err := f.Get(key, loaders[i])
			current, currentErr := loaders[i](t.Context())
			if err := errors.Join(err, currentErr); err != nil {
				t.Fatalf("%s: %v", key, err)
			} else if cached != current {
				o.stale = append(o.stale, fmt.Sprintf("%s\nhas %s, not %s, after %q in\n%s", key, cached, current, writes, schema))
			}
			if o.compared++; hit {
				o.hits++
			}
		}
	}
	if log := f.Log(); strings.Contains(log, "query ") {
		t.Errorf("a query was refused: %s", log)
	}
	return o
}

// runTransaction lets a constraint or a deadlock stop it.
func runTransaction(t *testing.T, f *sqlcache.Fixture, statements []string, commit bool) {
	errRollBack := errors.New("roll back")
	err := pgx.BeginFunc(t.Context(), f.Pool, func(tx pgx.Tx) error {
		if _, err := tx.Exec(t.Context(), strings.Join(statements, ";")); err != nil || commit {
			return err
		}
		return errRollBack
	})
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok && slices.Contains([]string{"23", "40"}, failure.Code[:2]) {
		return
	} else if err != nil && !errors.Is(err, errRollBack) {
		t.Errorf("%q: %v", statements, err)
	}
}
