package main

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/loadfile"
)

// timeLayout is how a time is shown to people, in their own zone.
const timeLayout = "2006-01-02 15:04:05"

// timeFlag is the value of --since or --until. It covers a span, so that
// "--since 14:02 --until 14:02" is that whole minute.
type timeFlag struct {
	text       string
	start, end time.Time // zero unless it was given; end is just past the span
}

func (f *timeFlag) String() string { return f.text }
func (f *timeFlag) Type() string   { return "string" }

func (f *timeFlag) Set(text string) (err error) {
	f.text = text
	f.start, f.end, err = parseSpan(strings.TrimSpace(text), time.Now())
	return err
}

// parseSpan reads a time. One without a zone is in that of now, and a time of
// day is its latest occurrence.
func parseSpan(text string, now time.Time) (start, end time.Time, err error) {
	// A smaller number would be before 2001, and is more likely in seconds.
	if millis, err := strconv.ParseInt(text, 10, 64); err == nil && millis >= 1e12 && millis < 1e13 {
		return time.UnixMilli(millis), time.UnixMilli(millis + 1), nil
	}
	if ago, err := loadfile.ParseTTL(text); err == nil && ago >= 0 {
		return now.Add(-ago), now.Add(-ago), nil
	}
	if t, err := time.Parse(time.RFC3339, strings.Replace(text, " ", "T", 1)); err == nil {
		return t, t.Add(time.Millisecond), nil
	}
	if t, err := time.ParseInLocation(time.DateOnly, text, now.Location()); err == nil {
		return t, t.AddDate(0, 0, 1), nil
	}
	for layout, length := range map[string]time.Duration{"2006-01-02 15:04": time.Minute, time.DateTime: time.Second} {
		if t, err := time.ParseInLocation(layout, strings.Replace(text, "T", " ", 1), now.Location()); err == nil {
			return t, t.Add(length), nil
		}
		if t, err := time.ParseInLocation(layout, now.Format(time.DateOnly)+" "+text, now.Location()); err == nil {
			if t.After(now) {
				t = t.AddDate(0, 0, -1)
			}
			return t, t.Add(length), nil
		}
	}
	return start, end, errors.New(`it must be a time such as 15m (ago), 14:02, "2026-03-01 14:02", RFC 3339, or milliseconds since 1970`)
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
