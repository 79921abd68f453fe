package main

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/loadfile"
)

// timeLayout is how a time is shown to people, in their own zone.
const timeLayout = "2006-01-02 15:04:05"

// span is the value of --since or --until. "--since 14:02 --until 14:02" is that
// whole minute.
type span struct {
	start, end time.Time // zero unless it was given; end is just past the span
	ahead      bool      // it is a time of day that is yet to come today
}

func (s span) dayBefore() span {
	return span{start: s.start.AddDate(0, 0, -1), end: s.end.AddDate(0, 0, -1)}
}

// between returns the range of --since and --until. A time of day that is yet to come
// is yesterday's as a start. As an end it is today's, unless the start was yesterday
// and came before it.
func between(since, until span) (start, end time.Time) {
	if since.ahead {
		if since = since.dayBefore(); until.ahead && until.dayBefore().end.After(since.start) {
			until = until.dayBefore()
		}
	}
	return since.start, until.end
}

func spanFlag(cmd *cobra.Command, value *span, name, usage string) {
	parsedFlag(cmd.Flags(), value, name, usage, func(text string) (span, error) { return parseSpan(strings.TrimSpace(text), time.Now()) })
}

// parseSpan reads a time. One without a zone or a day has that of now.
func parseSpan(text string, now time.Time) (span, error) {
	// A smaller number would be before 2001, and is more likely in seconds.
	if millis, err := strconv.ParseInt(text, 10, 64); err == nil && millis >= 1e12 && millis < 1e13 {
		return span{start: time.UnixMilli(millis), end: time.UnixMilli(millis + 1)}, nil
	}
	if ago, err := loadfile.ParseTTL(text); err == nil && ago >= 0 {
		return span{start: now.Add(-ago), end: now.Add(-ago)}, nil
	}
	if t, err := time.ParseInLocation(time.DateOnly, text, now.Location()); err == nil {
		return span{start: t, end: t.AddDate(0, 0, 1)}, nil
	}
	for layout, length := range map[string]time.Duration{
		"2006-01-02T15:04": time.Minute, "2006-01-02T15:04:05": time.Second, time.RFC3339: time.Millisecond,
	} {
		if t, err := time.ParseInLocation(layout, strings.Replace(text, " ", "T", 1), now.Location()); err == nil {
			return span{start: t, end: t.Add(length)}, nil
		}
		if t, err := time.ParseInLocation(layout, now.Format(time.DateOnly)+"T"+text, now.Location()); err == nil {
			return span{t, t.Add(length), t.After(now)}, nil
		}
	}
	return span{}, errors.New(`it must be a time such as 15m (ago), 14:02, "2026-03-01 14:02", RFC 3339, or milliseconds since 1970`)
}

// unixMillis returns a time for JSON, where the zero time is null.
func unixMillis(t time.Time) *int64 {
	if t.IsZero() {
		return nil
	}
	return new(t.UnixMilli())
}

// timeAndAge returns a time such as "2026-03-01 14:02:07 (5m3s ago)".
func timeAndAge(t time.Time) string {
	return t.Format(timeLayout) + " (" + max(time.Since(t), 0).Round(time.Second).String() + " ago)"
}
