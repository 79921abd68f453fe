// Package auditlog keeps what the audits of a namespace's caches have found:
// counts for each cache, summed over all processes, and the latest stale entries.
package auditlog

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/cappedlog"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

const (
	// Period is the time whose counts share a key.
	Period = 10 * time.Minute

	// CountsKept is how long such a key lasts.
	CountsKept = 48 * time.Hour

	maxCaches    = 200 // in one period
	maxCacheName = 200 // bytes; a longer name is cut

	findingsBytes     = 1 << 20
	findingsPerReport = 100 // more are only counted
)

var countScript = runner.Load("auditlog/count.lua")

// Log is the audit log of one namespace.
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
	if err := cmp.Or(limits.NotNegative("Checked", report.Checked), limits.NotNegative("Unstable", report.Unstable)); err != nil {
		return fmt.Errorf("record an audit: %w", err)
	}
	cache := report.Cache[:min(len(report.Cache), maxCacheName)]
	calls := []runner.Call{{
		Script: countScript, Keys: []string{keyname.AuditCounts(l.Namespace, time.Now().Truncate(Period).Unix())},
		Args: []string{
			strconv.FormatInt(CountsKept.Milliseconds(), 10), strconv.Itoa(maxCaches), cache,
			strconv.Itoa(report.Checked), strconv.Itoa(len(report.Findings)), strconv.Itoa(report.Unstable),
		},
	}}
	for _, finding := range report.Findings[max(len(report.Findings)-findingsPerReport, 0):] {
		item, err := encode(Finding{Finding: finding, Cache: cache, Lazy: lazy})
		if err != nil {
			return fmt.Errorf("record an audit: %w", err)
		}
		calls = append(calls, l.findings().Append(item, finding.Found))
	}
	replies := l.Runner.DoAll(ctx, calls)
	for _, reply := range replies {
		if reply.Err != nil {
			return fmt.Errorf("record an audit: %w", reply.Err)
		}
	}
	if counted, _ := replies[0].Message.AsInt64(); counted == 0 {
		return fmt.Errorf("record an audit: %w", &limits.Error{
			What: "audited caches", Limit: fmt.Sprintf("at most %d in a namespace", maxCaches), Got: limits.Quote(cache) + " as one more",
		})
	}
	return nil
}

// Count is what the audits of one cache have done.
type Count struct {
	Cache                    string
	Checked, Stale, Unstable int
}

// Counts sums, by the caches' names, the periods from the one that holds since.
// from is the start of the first period that it could read.
func (l Log) Counts(ctx context.Context, since time.Time) (counts []Count, from time.Time, err error) {
	now := time.Now()
	if from = now.Add(-CountsKept); since.After(from) {
		from = since
	}
	from = from.Truncate(Period)
	var calls []runner.Call
	// A writer's clock may be ahead, and in the next period already.
	for start := from; start.Before(now.Add(Period)); start = start.Add(Period) {
		calls = append(calls, runner.Call{Command: "ZRANGEBYSCORE", Keys: []string{keyname.AuditCounts(l.Namespace, start.Unix())},
			Args: []string{"-inf", "+inf", "WITHSCORES"}, Repeatable: true})
	}
	sums := map[string]Count{}
	for _, reply := range l.Runner.DoAll(ctx, calls) {
		members, err := reply.Message.AsZScores()
		if err = cmp.Or(reply.Err, err); err != nil {
			return nil, from, fmt.Errorf("read the audit's counts: %w", err)
		}
		for _, member := range members {
			counter, cache, _ := strings.Cut(member.Member, ":")
			sum := sums[cache]
			switch sum.Cache = cache; counter {
			case "checked":
				sum.Checked += int(member.Score)
			case "stale":
				sum.Stale += int(member.Score)
			case "unstable":
				sum.Unstable += int(member.Score)
			}
			sums[cache] = sum
		}
	}
	return slices.SortedFunc(maps.Values(sums), func(a, b Count) int { return strings.Compare(a.Cache, b.Cache) }), from, nil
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
