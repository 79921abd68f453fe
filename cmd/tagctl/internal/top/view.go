// Package top is the view of tagctl top: what a namespace's caches have reported,
// beside its history of purges.
package top

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/reportlog"
	"github.com/tagevict/tagevict/internal/store"
)

// Window is how far back a view looks.
const Window = 15 * time.Minute

const chartBars = 15

// Pace says which part of the window the rates and the charts of a view cover.
type Pace struct{ rates, chart time.Duration }

// The paces of a single view, and of one that is drawn again and again.
var (
	Once = Pace{rates: Window, chart: Window}
	Live = Pace{rates: 30 * time.Second, chart: 5 * time.Minute}
)

// View is a namespace at one moment.
type View struct {
	At        time.Time
	Caches    []Cache               // the busiest first
	Tags      []Tag                 // the most purged first
	Rollbacks []purgehistory.Record // newest first

	pace      Pace
	tagsSince time.Time // a busy history does not reach back over the whole window
}

// Cache is the caches of one name, in all processes.
type Cache struct {
	Name   string
	Counts store.Counts // in the window

	recent  store.Counts // what the rates are made from
	seconds float64      // the time that recent covers
	chart   [chartBars]store.Counts
}

// Tag is the purges of one tag.
type Tag struct {
	Name   string
	Purges int

	// Removed is what they removed or marked. The history has one count for all the
	// tags of a purge; each gets an equal part, which makes Removed Estimated.
	Removed   float64
	Estimated bool
	Uncounted bool // some were of a store that cannot count

	senders map[string]int
}

// Senders returns who sent the purges, the busiest first.
func (t *Tag) Senders() []string { return mostFirst(t.senders, func(n int) int { return n }) }

// Hits returns the calls that memory or the store answered.
func Hits(c store.Counts) int { return c[store.MemoryHits] + c[store.StoreHits] }

func calls(c store.Counts) int { return Hits(c) + c[store.Misses] }

// Refused returns the refused fills, in all and by cause.
func Refused(c store.Counts) (total int, byCause map[string]int) {
	byCause = map[string]int{}
	for _, cause := range store.Causes {
		if n := c[store.Refused+cause]; n > 0 {
			total, byCause[cause] = total+n, n
		}
	}
	return total, byCause
}

// NewView sums up the window's periods, oldest first, and its history, newest first.
func NewView(now time.Time, pace Pace, periods []reportlog.Period, history []purgehistory.Record) *View {
	v := &View{At: now, pace: pace}
	v.addCaches(periods)
	v.addHistory(history)
	return v
}

func (v *View) addCaches(periods []reportlog.Period) {
	from := func(t time.Time) int {
		i, _ := slices.BinarySearchFunc(periods, t, func(p reportlog.Period, t time.Time) int { return p.Start.Compare(t) })
		return i
	}
	all := reportlog.Sum(periods)
	// Services that have just started are not averaged over the time before.
	periods = periods[from(all.Start):]
	latest := periods[min(from(v.At.Add(-v.pace.rates)), len(periods)-1):]
	recent, seconds := reportlog.Sum(latest), max(v.At.Sub(latest[0].Start).Seconds(), 1)

	// The bars keep to the clock, so that only the last one changes between two views.
	var bars [chartBars]reportlog.Period
	step := v.pace.chart / chartBars
	for i := range bars {
		start := v.At.Truncate(step).Add(time.Duration(i+1-chartBars) * step)
		bars[i] = reportlog.Sum(periods[from(start):from(start.Add(step))])
	}
	for _, name := range mostFirst(all.Caches, calls) {
		c := Cache{Name: name, Counts: all.Caches[name], recent: recent.Caches[name], seconds: seconds}
		for i, bar := range bars {
			c.chart[i] = bar.Caches[name]
		}
		v.Caches = append(v.Caches, c)
	}
}

func (v *View) addHistory(history []purgehistory.Record) {
	tags := map[string]*Tag{}
	for _, r := range history {
		if r.Kind == purgehistory.Rollback {
			v.Rollbacks = append(v.Rollbacks, r)
		}
		if r.Kind != purgehistory.Purge && r.Kind != purgehistory.SoftPurge {
			continue
		}
		v.tagsSince = r.At
		named := len(r.Names) + r.Omitted
		for _, name := range r.Names {
			if tags[name] == nil {
				tags[name] = &Tag{Name: name, senders: map[string]int{}}
			}
			t := tags[name]
			t.Purges++
			t.senders[r.By]++
			t.Removed += float64(r.Deleted) / float64(named)
			t.Estimated = t.Estimated || named > 1 && r.Deleted > 0
			t.Uncounted = t.Uncounted || r.Uncounted
		}
	}
	for _, name := range mostFirst(tags, func(t *Tag) int { return t.Purges }) {
		v.Tags = append(v.Tags, *tags[name])
	}
}

// mostFirst returns the keys of m by falling weight, and then by name.
func mostFirst[V any](m map[string]V, weight func(V) int) []string {
	return slices.SortedFunc(maps.Keys(m), func(a, b string) int { return cmp.Or(weight(m[b])-weight(m[a]), cmp.Compare(a, b)) })
}
