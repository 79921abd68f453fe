package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/plain"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/text/display"
	"github.com/tagevict/tagevict/purge"
)

const (
	// promptTags is how many tags are shown above a question.
	promptTags = 20

	// estimatedTags is the most tags for which a progress bar gets a total. More
	// would delay the purge.
	estimatedTags = 100
)

// purgeJob is one run of purge.
type purgeJob struct {
	*app
	purgeFlags
	match func(tag string) bool // nil without --match
	tags  []string
	limit entryLimit
	cdns  purge.Stage

	stores    operator.Stores // zero with --plain-prefix
	lazyInUse bool
	window    time.Duration // of a soft purge in Redis; 0 for a hard one
	target    interface {
		operator.KeyLister
		Purge(ctx context.Context, progress func(removed int), tags ...string) (int, error)
	}
}

// purgeResult is the JSON of purge.
type purgeResult struct {
	place
	Tags        []string `json:"tags"`
	Deleted     int      `json:"deleted"`
	WouldDelete *int     `json:"would_delete,omitempty"`
	Lazy        bool     `json:"lazy"`
	Soft        int64    `json:"soft_ms,omitempty"`
	CDNs        []string `json:"cdns,omitempty"`
}

func (p *purgeJob) run(ctx context.Context) error {
	if err := p.open(ctx); err != nil {
		return err
	}
	if p.dryRun {
		return p.preview(ctx)
	}
	if err := p.approve(ctx); err != nil {
		return err
	}
	removed, err := p.remove(ctx)
	p.addPurgeToHistory(ctx, removed, err)
	if err != nil {
		// The step that was cut short may have removed more.
		return fmt.Errorf("%w; %s confirmed removed, and it is safe to repeat the purge", err, count(removed, "entry", "entries"))
	}
	if removed == 0 {
		if err := p.explainNothing(ctx); err != nil {
			return err
		}
	}
	if err := p.purgeCDNs(ctx, p.cdns, time.Duration(p.soft), p.tags); err != nil {
		return fmt.Errorf("%w; %s", err, p.effect(removed, "removed", "marked"))
	}
	if p.json {
		return p.printJSON(p.result(removed, nil))
	}
	p.printf("Purged %s: %s.\n", p.subject(), p.effect(removed, "removed", "marked"))
	return nil
}

func (p *purgeJob) open(ctx context.Context) (err error) {
	if p.plainPrefix != "" {
		run, err := p.runner(ctx)
		p.target = plain.New(run, p.plainPrefix)
		return err
	}
	p.stores, err = p.openStores(ctx, engine.Config{Kind: storeKind(p.lazy), WaitReplicas: p.replicas, ReadOnly: p.dryRun, HistoryBytes: noHistory})
	if err != nil {
		return err
	}
	p.target = p.stores
	p.lazyInUse, _ = operator.Lazy{Engine: p.stores.Lazy}.Exists(ctx) // with a node down, the others must still be purged
	p.chooseWindow(ctx)
	if p.match != nil {
		bar := p.progress("matching", 0)
		defer bar.stop()
		p.tags, err = p.stores.Match(ctx, func(tag string) bool { bar.add(1); return p.match(tag) })
	}
	return err
}

func (p *purgeJob) remove(ctx context.Context) (int, error) {
	var total int64
	if p.stderrTTY && len(p.tags) <= estimatedTags {
		total, _ = p.stores.Memberships(ctx, p.tags) // the purge reports any fault
	}
	bar := p.progress("purging", total)
	defer bar.stop()
	if p.all {
		return p.stores.Clear(ctx, bar.set)
	} else if p.window > 0 {
		return p.stores.SoftPurge(ctx, bar.set, p.window, p.tags...)
	}
	return p.target.Purge(ctx, bar.set, p.tags...)
}

// addPurgeToHistory does nothing if the namespace has no store: a mistyped
// one must not come into being.
func (p *purgeJob) addPurgeToHistory(ctx context.Context, removed int, err error) {
	if p.plainPrefix != "" || !p.all && len(p.tags) == 0 {
		return
	}
	if removed == 0 && !p.lazyInUse && (p.lazy || !storeExists(ctx, p.stores.TagSets)) {
		return
	}
	change := purgehistory.Change{
		Kind: purgehistory.Purge, Names: p.tags, Deleted: removed, Window: p.window, Incomplete: err != nil,
		Uncounted: p.lazy || removed == 0 && p.lazyInUse && !storeExists(ctx, p.stores.TagSets),
	}
	if p.all {
		change.Kind = purgehistory.Clear
	} else if p.window > 0 {
		change.Kind = purgehistory.SoftPurge
	}
	p.addToHistory(ctx, p.reason, change)
}

// explainNothing looks for a mistake behind a purge that found no entry.
func (p *purgeJob) explainNothing(ctx context.Context) error {
	if p.plainPrefix != "" || p.lazyInUse {
		return nil
	}
	if p.lazy || !p.stores.TagSets.Status().Recorded {
		storeless, err := p.findNamespace(ctx)
		if err != nil {
			return err
		} else if storeless {
			p.warnf("%s has no store to purge; version counters take 'tagctl bump', and manifests 'tagctl manifest revalidate'", p.where())
			return nil
		}
	}
	if p.lazy {
		p.warnf("the namespace has no lazy store; without --lazy, its tag sets are purged too")
	} else if p.match == nil && slices.ContainsFunc(p.tags, func(tag string) bool { return strings.Contains(tag, "*") }) {
		p.warnf("a * in a tag stands for itself; --match takes a pattern")
	}
	return nil
}

// survey counts what the purge would remove.
func (p *purgeJob) survey(ctx context.Context) (each []int, entries int, err error) {
	bar := p.progress("counting", 0)
	if p.all {
		entries, err = p.stores.CountAll(ctx, bar.set)
	} else {
		each, entries, err = operator.Count(ctx, p.target, p.tags, func() { bar.add(1) })
	}
	bar.stop()
	return each, entries, err
}

func (p *purgeJob) preview(ctx context.Context) error {
	each, entries, err := p.survey(ctx)
	if err == nil && entries == 0 {
		err = p.explainNothing(ctx)
	}
	if err != nil {
		return err
	}
	if err := p.checkLimit(ctx, entries); err != nil {
		p.warnf("without --dry-run: %v", err)
	}
	if p.json {
		return p.printJSON(p.result(0, &entries))
	}
	err = p.listTags(&table{out: p.stdout}, each)
	p.printf("Would purge %s: %s.\n", p.subject(), p.effect(entries, "to remove", "to mark"))
	return err
}

// approve checks the purge against --max-entries, and asks about a sweeping one.
func (p *purgeJob) approve(ctx context.Context) error {
	asks := !p.yes && (p.all || p.match != nil && len(p.tags) > 0)
	if !asks && p.clearlyWithinLimit(ctx) {
		return nil
	}
	each, entries, err := p.survey(ctx)
	if err != nil {
		return p.uncounted(err)
	}
	if err := p.checkLimit(ctx, entries); err != nil || !asks {
		return err
	}
	if entries == 0 {
		if err := p.explainNothing(ctx); err != nil {
			return err
		}
	}
	_ = p.listTags(&table{out: p.stderr}, each[:min(len(each), promptTags)])
	if more := len(each) - promptTags; more > 0 {
		fmt.Fprintf(p.stderr, "and %d more; --dry-run lists them all\n", more)
	}
	return p.confirm(ctx, false, fmt.Sprintf("purge %s (%s)", p.subject(), p.effect(entries, "to remove", "to mark")))
}

// listTags shows as many tags as it has counts for.
func (p *purgeJob) listTags(t *table, entries []int) error {
	for i, n := range entries {
		if i == 0 {
			t.row("TAG", "ENTRIES")
		}
		if p.lazy {
			t.row(display.Name(p.tags[i]), "uncounted")
		} else {
			t.row(display.Name(p.tags[i]), n)
		}
	}
	return t.flush()
}

// subject says what is purged, and where.
func (p *purgeJob) subject() string {
	what, where := count(len(p.tags), "tag", "tags"), p.where()
	if p.all {
		what = "everything"
	} else if len(p.tags) == 1 {
		what = display.Name(p.tags[0])
	}
	if p.plainPrefix != "" {
		where = fmt.Sprintf("the sets under %q on %s", p.plainPrefix, p.server)
	}
	if len(p.cdns) > 0 {
		where += ", and in " + strings.Join(p.cdnNames(), " and ")
	}
	return what + " in " + where
}

func (p *purgeJob) cdnNames() (names []string) {
	for _, route := range p.cdns {
		names = append(names, route.Name)
	}
	return names
}

// effect says what happens to the entries, with the verb for a hard or a soft purge.
func (p *purgeJob) effect(entries int, hard, soft string) string {
	counted := count(entries, "entry", "entries") + " " + hard
	if p.window > 0 {
		counted = fmt.Sprintf("%s %s as old, served for at most %v", count(entries, "entry", "entries"), soft, p.window)
	}
	switch {
	case !p.lazyInUse || len(p.tags) == 0 && !p.all:
		return counted
	case p.lazy:
		return "lazy store only, which does not count its entries"
	}
	return counted + ", besides those of the lazy store"
}

func (p *purgeJob) result(deleted int, wouldDelete *int) purgeResult {
	result := purgeResult{p.place(), jsonNames(p.tags), deleted, wouldDelete, p.lazyInUse, p.window.Milliseconds(), p.cdnNames()}
	if p.plainPrefix != "" {
		result.Namespace = ""
	}
	return result
}
