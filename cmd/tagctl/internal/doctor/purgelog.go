package doctor

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/tagevict/tagevict/internal/redis/engine"
)

const purgeLogCheck = "purge-log"

// purgeLog reports on the fullest purge log of either store.
func (x *exam) purgeLog(ctx context.Context) Finding {
	var fullest engine.PurgeLog
	for _, s := range []store{x.tagSets, x.lazy} {
		if err := cmp.Or(s.err, x.away); err != nil {
			return unknown(purgeLogCheck, err)
		}
		log, err := s.FullestPurgeLog(ctx)
		if err != nil {
			return unknown(purgeLogCheck, err)
		}
		if log.NearLimit() || log.Size > fullest.Size && !fullest.NearLimit() {
			fullest = log
		}
	}
	message := fmt.Sprintf("it holds %d of at most %d purged tags and deleted keys", fullest.Size, engine.PurgeLogLimit)
	if !fullest.NearLimit() {
		return Finding{purgeLogCheck, OK, message, ""}
	}
	return Finding{
		purgeLogCheck, Warning,
		fmt.Sprintf("%s, all from the last %v; once it is full, a load is not cached if it and HoldOff take longer than the log reaches back", message, fullest.Reach.Round(time.Second/10)),
		"Purge fewer tags and delete fewer keys a second, shorten HoldOff, or split the namespace in several.",
	}
}
