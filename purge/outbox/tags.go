package outbox

import (
	"encoding/json"
	"fmt"
)

// Tags receives the result of "select tagevict.pending()": the tags that the
// current transaction has added to the outbox. A write path that purges them
// after its commit reads its own writes, and leaves any failure to the relay:
//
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
