package doctor

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/text/display"
)

const (
	largestShown = 5

	// hugeTag is the size from which a purge takes long enough to notice.
	hugeTag = 100_000

	// deadAllowance is how many dead memberships a shard may have beyond its
	// share before they are worth a word.
	deadAllowance = 100
)

// contents makes one pass over the tag-set store.
func (x *exam) contents(ctx context.Context) (findings []Finding) {
	var stats index.Stats
	err := cmp.Or(x.tagSets.err, x.away)
	if err == nil {
		stats, err = index.Survey(ctx, x.tagSets.Engine, largestShown, x.Progress)
	}
	if err != nil {
		for _, check := range []string{"dead-members", "orphans", "largest-tags", "balance"} {
			findings = append(findings, unknown(check, err))
		}
		return findings
	}
	findings = []Finding{x.deadMembers(stats), x.orphans(stats, x.tagSets.Status()), largestTags(stats.Largest)}
	if !x.run.Cluster() {
		return append(findings, Finding{"balance", OK, "one server holds " + count(stats.Entries, "entry", "entries"), ""})
	}
	shares, err := x.shares(ctx, stats.PerShard)
	if err != nil {
		return append(findings, unknown("balance", err))
	}
	return append(findings, x.balance(shares, stats.PerShard))
}

func (x *exam) deadMembers(stats index.Stats) Finding {
	dead, all := stats.DeadMembers, stats.Members
	finding := Finding{"dead-members", OK, fmt.Sprintf("%d of %s dead (%d%%)", dead, count(all, "membership", "memberships"), dead*100/max(all, 1)), ""}
	if dead > 2*(all-dead)+deadAllowance*x.tagSets.Status().Shards {
		finding.Status, finding.Remedy = Warning, "Writes sweep them as they go. If writes have stopped or slowed, run "+x.command("prune")+"."
	}
	return finding
}

// orphans is a danger only if plain reads would serve them.
func (x *exam) orphans(stats index.Stats, status engine.Status) Finding {
	const check = "orphans"
	message := fmt.Sprintf("%d of %s missing from a tag's set", stats.Orphans, count(stats.Entries, "entry", "entries"))
	prune := "Run " + x.command("prune") + ", which deletes them"
	switch {
	case stats.Orphans == 0:
		return Finding{check, OK, message, ""}
	case status.NeedsRepair:
		return Finding{check, Warning, message + "; verified reads miss them, so they only take memory", prune + ", or let them expire."}
	case status.Verified:
		return Finding{check, Warning, message + "; any service that reads plainly serves them after their purge", prune + "."}
	}
	return Finding{
		check, Danger, message + "; reads are plain, so they are served after their purge",
		prune + ". Then find out what removed the sets, or use ReadVerified.",
	}
}

func largestTags(largest []index.Tag) Finding {
	const check = "largest-tags"
	if len(largest) == 0 {
		return Finding{check, OK, "no tag has a live entry", ""}
	}
	parts := make([]string, len(largest))
	for i, tag := range largest {
		parts[i] = fmt.Sprintf("%s (%d)", display.Name(tag.Name), tag.Live)
	}
	finding := Finding{check, OK, strings.Join(parts, ", "), ""}
	if largest[0].Live >= hugeTag {
		finding.Status = Warning
		finding.Remedy = "A purge takes time in proportion to its tag, and refuses the tag's fills meanwhile. If such a tag is purged often, use the lazy store or versioned keys."
	}
	return finding
}
