// Package reportlog keeps what the caches of a namespace report: their counts over
// time, summed over all processes, and the latest stale entries that audits found.
package reportlog

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/redis/cappedlog"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

const (
	maxCounters  = 2000 // of all caches, in one period
	maxCacheName = 200  // bytes; a longer name is cut

	findingsBytes     = 1 << 20
	findingsPerReport = 100 // more are only counted
)

// Series is a row of keys, each with the counts of one period.
type Series struct {
	period, kept time.Duration
	key          func(namespace string, start int64) string
}

var (
	// Activity has the counters of store.Counts, and Stale.
	Activity = Series{10 * time.Second, 20 * time.Minute, keyname.Activity}

	// Audits has Checked, Stale and Unstable.
	Audits = Series{10 * time.Minute, 48 * time.Hour, keyname.AuditCounts}
)

// The audit's counters. Their names are stored.
const (
	Checked  = "checked"
	Stale    = "stale"
	Unstable = "unstable"
)

var (
	countScript = runner.Load("reportlog/count.lua")
	errNoRoom   = fmt.Errorf("%w: a namespace's caches may have %d counters in all", store.ErrInvalid, maxCounters)
)

// Log has the reports of one namespace.
type Log struct {
	Runner    *runner.Runner
	Namespace string // checked already
}

func (l Log) findings() cappedlog.Log {
	return cappedlog.Log{Key: keyname.AuditFindings(l.Namespace), DefaultBytes: findingsBytes}
}

// Add stores a report in one round trip. lazy says that the cache is on the
// lazy store.
func (l Log) Add(ctx context.Context, report store.Report, lazy bool) error {
	cache := report.Cache[:min(len(report.Cache), maxCacheName)]
	activity := store.Counts{Stale: len(report.Findings)}
	maps.Copy(activity, report.Counts)
	calls := slices.Concat(
		l.count(Activity, cache, activity),
		l.count(Audits, cache, store.Counts{Checked: report.Checked, Stale: len(report.Findings), Unstable: report.Unstable}))
	counting := len(calls)
	for _, finding := range report.Findings[max(len(report.Findings)-findingsPerReport, 0):] {
		item, err := encode(Finding{Finding: finding, Cache: cache, Lazy: lazy})
		if err != nil {
			return fmt.Errorf("report a finding: %w", err)
		}
		calls = append(calls, l.findings().Append(item, finding.Found))
	}
	for i, reply := range l.Runner.DoAll(ctx, calls) {
		if added, _ := reply.Message.AsInt64(); reply.Err != nil || i < counting && added == 0 {
			return fmt.Errorf("report counts: %w", cmp.Or(reply.Err, errNoRoom))
		}
	}
	return nil
}

// count returns the call that adds counts to the present period, or none if all are 0.
func (l Log) count(s Series, cache string, counts store.Counts) []runner.Call {
	var pairs []string
	for counter, n := range counts {
		if n > 0 {
			pairs = append(pairs, counter+":"+cache, strconv.Itoa(n))
		}
	}
	if len(pairs) == 0 {
		return nil
	}
	return []runner.Call{{
		Script: countScript, Keys: []string{s.key(l.Namespace, time.Now().Truncate(s.period).Unix())},
		Args: append([]string{strconv.FormatInt(s.kept.Milliseconds(), 10), strconv.Itoa(maxCounters)}, pairs...),
	}}
}

// Period is what was reported from Start on, by the names of the caches.
type Period struct {
	Start  time.Time
	Caches map[string]store.Counts
}

// Periods returns a series, oldest first, from the period that holds since or the
// earliest that is kept. There is at least one, and some may be empty.
func (l Log) Periods(ctx context.Context, s Series, since time.Time) (periods []Period, err error) {
	now := time.Now()
	from := now.Add(-min(max(now.Sub(since), 0), s.kept)).Truncate(s.period)
	var calls []runner.Call
	// A writer's clock may be ahead, and in the next period already.
	for start := from; start.Before(now.Add(s.period)); start = start.Add(s.period) {
		periods = append(periods, Period{start, map[string]store.Counts{}})
		calls = append(calls, runner.Call{Command: "ZRANGEBYSCORE", Keys: []string{s.key(l.Namespace, start.Unix())},
			Args: []string{"-inf", "+inf", "WITHSCORES"}, Repeatable: true})
	}
	for i, reply := range l.Runner.DoAll(ctx, calls) {
		members, err := reply.Message.AsZScores()
		if err = cmp.Or(reply.Err, err); err != nil {
			return nil, fmt.Errorf("read the caches' counts: %w", err)
		}
		for _, member := range members {
			counter, cache, _ := strings.Cut(member.Member, ":")
			periods[i].add(cache, counter, int(member.Score))
		}
	}
	return periods, nil
}

func (p Period) add(cache, counter string, n int) {
	if p.Caches[cache] == nil {
		p.Caches[cache] = store.Counts{}
	}
	p.Caches[cache][counter] += n
}

// Sum adds up each cache's counts. Its Start is that of the first period that has any.
func Sum(periods []Period) Period {
	sum := Period{Caches: map[string]store.Counts{}}
	for _, p := range periods {
		if len(sum.Caches) == 0 {
			sum.Start = p.Start
		}
		for cache, counts := range p.Caches {
			for counter, n := range counts {
				sum.add(cache, counter, n)
			}
		}
	}
	return sum
}

// Findings returns those from a time on, newest first. unreadable counts the
// ones that are damaged or of another version.
func (l Log) Findings(ctx context.Context, since time.Time) (findings []Finding, unreadable int, err error) {
	err = l.findings().Read(ctx, l.Runner, since, func(item string) {
		if finding, ok := decode(item); ok {
			findings = append(findings, finding)
		} else {
			unreadable++
		}
	})
	if err != nil {
		return nil, 0, fmt.Errorf("read the audit's findings: %w", err)
	}
	slices.Reverse(findings)
	return findings, unreadable, nil
}
