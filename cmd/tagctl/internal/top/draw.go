package top

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/redis/reportlog"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/display"
)

const (
	// Unbounded is a width or height that cuts nothing off.
	Unbounded = 1 << 20

	// The caches leave room for fewTags. Without a bound, manyTags are listed.
	fewTags, manyTags = 5, 10

	// The columns beside the names, and the least that names get.
	cacheColumns, tagColumns, narrowestName = 60, 38, 8
)

// Lines draws the view under a title, in at most height lines of printable text. The
// columns are laid out for width, but only Screen cuts lines to it.
func (v *View) Lines(title string, width, height int) []string {
	head := []string{fmt.Sprintf("%s  %s, last %s", v.At.Format(time.TimeOnly), display.Line(title), span(Window)), ""}
	var foot []string
	if len(v.Rollbacks) > 0 {
		r := v.Rollbacks[0]
		foot = []string{"", fmt.Sprintf("ROLLBACKS  %d, the latest at %s: %s", len(v.Rollbacks), r.At.Format(time.TimeOnly), display.Line(strings.Join(r.Names, " ")))}
		if r.Reason != "" {
			foot = append(foot, "  "+display.Line(r.Reason))
		}
	}
	room := height - len(head) - len(foot)
	caches := v.cacheLines(width, room-2-min(len(v.Tags), fewTags, room/3))
	if room -= len(caches) + 2; height == Unbounded {
		room = manyTags
	}
	lines := slices.Concat(head, caches, []string{""}, v.tagLines(width, max(room, 0)), foot)
	return lines[:min(len(lines), height)]
}

func (v *View) cacheLines(width, height int) []string {
	if len(v.Caches) == 0 {
		return []string{"No cache has reported a call."}
	}
	names := nameWidth(v.Caches, func(c Cache) string { return c.Name }, width-cacheColumns)
	row := func(name string, cells ...any) string {
		return pad(name, names) + fmt.Sprintf("  %7s  %6s %6s  %-15s  %7s %9s", cells...)
	}
	lines := []string{row("CACHE", "CALLS/S", "MEMORY", "REDIS", "HIT RATE, "+span(v.pace.chart), "LOADS/S", "LOAD TIME")}
	for i, c := range v.Caches {
		r := c.recent
		own := append([]string{row(display.Name(c.Name), number(float64(calls(r))/c.seconds),
			percent(r[store.MemoryHits], calls(r)), percent(r[store.StoreHits], calls(r)),
			chart(c.chart[:]), number(float64(r[store.Loads])/c.seconds), loadTime(r))}, troubles(c.Counts)...)
		if left := len(v.Caches) - i; len(lines)+len(own)+min(left-1, 1) > height {
			return append(lines, fmt.Sprintf("and %d more", left))
		}
		lines = append(lines, own...)
	}
	return lines
}

// troubles returns the lines under a cache, which a healthy one does not have.
func troubles(c store.Counts) (lines []string) {
	add := func(label string, counts map[string]int) {
		var parts []string
		for _, what := range mostFirst(counts, func(n int) int { return n }) {
			if counts[what] > 0 {
				parts = append(parts, whole(counts[what])+" "+what)
			}
		}
		if len(parts) > 0 {
			lines = append(lines, "  "+label+strings.Join(parts, ", "))
		}
	}
	add("! ", map[string]int{"found stale (see tagctl audit)": c[reportlog.Stale], "could not be stored": c[store.Unstored], "failed to load": c[store.LoadErrors]})
	_, byCause := Refused(c)
	add("refused fills: ", byCause)
	return lines
}

func (v *View) tagLines(width, rows int) []string {
	if len(v.Tags) == 0 {
		return []string{"No tag was purged."}
	}
	tags, heading := v.Tags[:min(len(v.Tags), rows)], "TAG, SINCE "+v.tagsSince.Format(time.TimeOnly)
	names := max(len(heading), nameWidth(tags, func(t Tag) string { return t.Name }, width-tagColumns))
	row := func(name string, cells ...any) string {
		return pad(name, names) + fmt.Sprintf("  %6s  %7s  %s", cells...)
	}
	lines := []string{row(heading, "PURGES", "REMOVED", "BY")}
	for _, t := range tags {
		removed, senders := whole(int(math.Round(t.Removed))), t.Senders()
		switch {
		case t.Uncounted && t.Removed == 0:
			removed = "-"
		case t.Estimated:
			removed = "~" + removed
		}
		by := display.Name(senders[0])
		if len(senders) > 1 {
			by += fmt.Sprintf(" +%d", len(senders)-1)
		}
		lines = append(lines, row(display.Name(t.Name), whole(t.Purges), removed, by))
	}
	return lines
}

func nameWidth[Row any](rows []Row, name func(Row) string, most int) int {
	widest := 0
	for _, row := range rows {
		widest = max(widest, display.Width(display.Name(name(row))))
	}
	return max(min(widest, most), narrowestName)
}

// barsFrom has the hit rate, in percent, at which each bar above the lowest starts. They
// are closer at the top, where a point or two can double the loads.
var barsFrom = []int{25, 50, 70, 80, 90, 95, 99}

// chart has a bar for each step's hit rate, and a gap where there was no call.
func chart(steps []store.Counts) string {
	line := []rune(strings.Repeat(" ", len(steps)))
	for i, c := range steps {
		if calls(c) > 0 {
			level, _ := slices.BinarySearch(barsFrom, 100*Hits(c)/calls(c)+1)
			line[i] = '▁' + rune(level)
		}
	}
	return string(line)
}

func number(n float64) string {
	if n > 0 && n < 10 {
		return fmt.Sprintf("%.1f", max(n, 0.1))
	}
	return whole(int(math.Round(n)))
}

// whole writes a count in at most five columns.
func whole(n int) string {
	unit := 0
	for ; n >= 100_000 || unit > 0 && n >= 10_000; unit++ {
		n /= 1000
	}
	return strings.TrimSpace(fmt.Sprintf("%d%c", n, " kMGTP"[unit]))
}

func percent(part, all int) string {
	if all == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(part)/float64(all))
}

func loadTime(c store.Counts) string {
	if c[store.Loads] == 0 {
		return "-"
	}
	return number(float64(c[store.LoadMicros])/1000/float64(c[store.Loads])) + " ms"
}

func span(d time.Duration) string { return fmt.Sprintf("%.0fm", d.Minutes()) }

// clip cuts printable text to a number of columns, and marks the cut.
func clip(text string, width int) string {
	if display.Width(text) <= width {
		return text
	}
	for i, r := range text {
		if width -= display.Width(string(r)); width < 1 {
			return text[:i] + "…"
		}
	}
	return text
}

func pad(text string, width int) string {
	text = clip(text, width)
	return text + strings.Repeat(" ", width-display.Width(text))
}
