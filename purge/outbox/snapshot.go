package outbox

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgxpool"
)

// maxFreshTransactions bounds the transactions that one poll looks up.
const maxFreshTransactions = 1000

// snapshot is PostgreSQL's account of which transactions have ended: all below
// xmax but those that are running.
//
// Two snapshots tell exactly which transactions ended in between, in whatever
// order they began. Looking those up in the outbox's index costs the same however
// many rows are waiting, uncommitted or not yet vacuumed.
type snapshot struct {
	xmax    int64
	running []int64
}

// readSnapshot touches no table, which keeps an idle relay cheap.
func readSnapshot(ctx context.Context, pool *pgxpool.Pool) (s snapshot, err error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	err = pool.QueryRow(ctx, `
		select pg_snapshot_xmax(s)::text::bigint, array(select pg_snapshot_xip(s)::text::bigint)
		from pg_current_snapshot() s`, unprepared).Scan(&s.xmax, &s.running)
	if err != nil {
		return s, fmt.Errorf("poll the outbox: %w", classify(err))
	}
	return s, nil
}

// endedSince returns the IDs of the transactions that have ended since an earlier
// snapshot: those that were running then, and the newest of those begun since.
func (s snapshot) endedSince(earlier snapshot) []int64 {
	ids := slices.Clone(earlier.running)
	for id := s.xmax - 1; id >= max(earlier.xmax, s.xmax-maxFreshTransactions); id-- {
		ids = append(ids, id)
	}
	return slices.DeleteFunc(ids, func(id int64) bool { return slices.Contains(s.running, id) })
}
