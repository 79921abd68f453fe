package purgehistory

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/redis/runner"
)

// Read returns a namespace's records from a time on, newest first. unreadable
// counts the batches that are damaged or of another version.
func Read(ctx context.Context, run *runner.Runner, namespace string, since time.Time) (records []Record, unreadable int, err error) {
	err = logOf(namespace).Read(ctx, run, since, func(batch string) {
		decoded, ok := Decode(batch)
		if !ok {
			unreadable++
		}
		records = append(records, slices.DeleteFunc(decoded, func(r Record) bool { return r.At.Before(since) })...)
	})
	if err != nil {
		return nil, 0, fmt.Errorf("read the history: %w", err)
	}
	slices.Reverse(records)
	slices.SortStableFunc(records, func(a, b Record) int { return b.At.Compare(a.At) })
	return records, unreadable, nil
}
