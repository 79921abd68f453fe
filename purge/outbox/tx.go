package outbox

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/purge"
)

// InTx runs write in a transaction, commits it, and purges the transaction's tags from
// target before it returns, so that the caller reads its own writes. The context that
// write gets is under [tagevict.Bypass], so no cache stores what may yet be rolled back.
//
// An error of write rolls the transaction back, and is returned as it is. A purge that
// fails is only logged: the change has committed, and the relay purges it in any case.
func InTx(ctx context.Context, pool *pgxpool.Pool, target purge.Target, write func(ctx context.Context, tx pgx.Tx) error) error {
	if pool == nil || target == nil {
		return fmt.Errorf("outbox: %w: a pool and a target are required", tagevict.ErrInvalid)
	}
	var tags Tags
	bypass := tagevict.Bypass(ctx)
	err := pgx.BeginFunc(bypass, pool, func(tx pgx.Tx) error {
		if err := write(bypass, tx); err != nil {
			return err
		}
		if err := tx.QueryRow(bypass, "select tagevict.pending()", unprepared).Scan(&tags); err != nil {
			return fmt.Errorf("read the transaction's tags from the outbox: %w", classify(err))
		}
		return nil
	})
	if err != nil || len(tags) == 0 {
		return err
	}
	if _, err := target.Purge(ctx, tags...); err != nil {
		slog.WarnContext(ctx, "tagevict: the purge after a commit failed, and is left to the relay", "error", err)
	}
	return nil
}

// Tags receives the result of "select tagevict.pending()": the tags that the current
// transaction has added to the outbox. With it, database/sql and GORM do what [InTx] does:
//
//	ctx = tagevict.Bypass(ctx)
//	...
//	var tags outbox.Tags
//	err = tx.QueryRowContext(ctx, "select tagevict.pending()").Scan(&tags)
//	...
//	err = tx.Commit()
//	...
//	_, err = cache.Purge(ctx, tags...)
type Tags []string

// Scan implements sql.Scanner, which database/sql, pgx and GORM all use.
func (t *Tags) Scan(src any) error {
	switch src := src.(type) {
	case string:
		return json.Unmarshal([]byte(src), t)
	case []byte:
		return json.Unmarshal(src, t)
	}
	return fmt.Errorf("outbox: Tags needs the JSON from tagevict.pending(), got %T", src)
}
