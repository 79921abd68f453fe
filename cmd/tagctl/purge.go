package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/glob"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/loadfile"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/plain"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/display"
	"github.com/tagevict/tagevict/internal/text/textfile"
	"github.com/tagevict/tagevict/purge"
)

// purgeJob is one run of purge.
type purgeJob struct {
	*app
	store.Change
	from, plainPrefix string
	exactTags, dryRun bool
	match             func(tag string) bool // nil without --match
	maxEntries        int                   // or unlimited
	cdns              purge.Stage

	// What is purged: the namespace's stores, or with --plain-prefix those sets.
	stores operator.Stores
	sets   *plain.Layout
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

func purgeCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "purge [TAG...]",
		Short: "Remove every entry that carries one of the tags",
		Long: `Remove every entry that carries one of the tags, from the tag sets and from
the lazy store. A purge that fails or is interrupted is safe to repeat.

With --soft the entries are served for that long at most, while each is
refreshed, which spares the database when a hot tag is purged.

--match and --all show what they would hit and ask first. A namespace without
a store to purge is exit status 3.`,
		Example: `  tagctl purge product:42 category:7
  tagctl purge tenant:7 --soft 30s --reason 'new theme'
  tagctl purge --from changed.txt --dry-run
  tagctl purge --match 'product:*' --yes
  tagctl purge --plain-prefix tag: product:42`,
	}
	p, flags := &purgeJob{app: a, maxEntries: unlimited}, cmd.Flags()
	parsedFlag(flags, &p.from, "from", "read tags from `FILE`, one a line; - is stdin", notEmpty)
	flags.BoolVarP(&p.exactTags, "null", "0", false, "the tags of --from each end in NUL, and are taken byte for byte")
	parsedFlag(flags, &p.match, "match", "purge the tags that match `GLOB`", glob.Compile)
	flags.BoolVar(&p.All, "all", false, "remove every entry; version counters and manifests stay")
	flags.BoolVar(&p.dryRun, "dry-run", false, "show what would be removed, and write nothing")
	parsedFlag(flags, &p.Soft, "soft", "serve the old values for up to `DURATION` while they are refreshed", parseWindow)
	parsedFlag(flags, &p.maxEntries, "max-entries", "refuse to remove more than `N` entries, or \"none\" (default $"+maxEntriesVariable+")", parseMaxEntries)
	cdns := cdnFlag(cmd)
	plainPrefixFlag(cmd, &p.plainPrefix)
	a.lazyFlag(cmd)
	a.yesFlag(cmd)
	a.changeFlags(cmd)
	return runs(cmd, func(ctx context.Context, tags []string) error {
		if text := a.getenv(maxEntriesVariable); text != "" && !flags.Changed("max-entries") {
			if err := flags.Set("max-entries", text); err != nil {
				return usagef("%s: %w", maxEntriesVariable, err)
			}
		}
		if err := p.check(ctx, tags, *cdns); err != nil {
			return err
		}
		if err := p.find(ctx); err != nil {
			return err
		}
		if p.dryRun {
			return p.preview(ctx)
		}
		if err := p.approve(ctx); err != nil {
			return err
		}
		return p.purge(tagevict.WithReason(ctx, a.reason))
	})
}

// check checks the command line and reads --from to its end, so that a mistake
// in either purges nothing.
func (p *purgeJob) check(ctx context.Context, tags, cdns []string) (err error) {
	switch listed, matching := len(tags) > 0 || p.from != "", p.match != nil; {
	case !listed && !matching && !p.All:
		return usagef("name the tags to purge, or give --from, --match or --all")
	case listed && (matching || p.All), matching && p.All:
		return usagef("give only one of: tags and --from, --match, --all")
	case p.exactTags && p.from == "":
		return usagef("-0 needs --from")
	case p.plainPrefix != "" && (!listed || p.lazy || p.replicas > 0 || p.Soft > 0 || p.reason != ""):
		return usagef("--plain-prefix does not go with --match, --all, --lazy, --soft, --reason or --wait-replicas")
	case p.Soft > 0 && (p.All || p.lazy):
		return usagef("--soft does not go with --all or --lazy")
	}
	if p.cdns, err = p.cdnStage(cdns); err != nil {
		return err
	} else if p.All && len(p.cdns) > 0 {
		return usagef("a CDN is purged only by tag; give --cdn none, and clear the CDN with its own tools")
	}
	if p.from != "" {
		if p.Tags, err = p.readTags(ctx); err != nil {
			return err
		}
	}
	if p.Tags = limits.Distinct(append(p.Tags, tags...)); p.plainPrefix != "" {
		return plain.Check(p.plainPrefix, p.Tags...)
	}
	return nil
}

func (p *purgeJob) readTags(ctx context.Context) (tags []string, err error) {
	in, err := p.openInput(ctx, p.from)
	if err != nil {
		return nil, err
	}
	padded := 0
	if p.exactTags {
		tags, err = loadfile.ExactTags(in)
	} else {
		tags, padded, err = loadfile.Tags(textfile.NewReader(in))
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s: %w; nothing was purged", in.name, err)
	case len(tags) == 0:
		p.warnf("%s has no tags", in.name)
	case padded > 0:
		p.warnf("%s: ignoring white space around tags, first on line %d; -0 takes tags byte for byte", in.name, padded)
	}
	return tags, nil
}

// find opens the stores, and finds the tags of --match.
func (p *purgeJob) find(ctx context.Context) (err error) {
	mode := readWrite
	if p.dryRun {
		mode = readOnly
	}
	if err := p.open(ctx, mode); err != nil {
		return err
	}
	if p.plainPrefix != "" {
		p.sets = plain.New(p.ns.Runner, p.plainPrefix)
		return nil
	}
	if p.stores, err = p.storesToChange(ctx); err == nil && p.match != nil {
		p.Tags, err = p.stores.Match(ctx, p.progress("matching", 0).counting(p.match))
	}
	return err
}

// storesToChange refuses to let a purge or delete succeed where it can reach nothing.
// If one store cannot be opened it returns the others, whose change then reports that.
func (a *app) storesToChange(ctx context.Context) (operator.Stores, error) {
	stores, err := a.ns.Stores(ctx, a.kinds(operator.Both))
	if stores.Has(operator.Both) || err == nil && a.allowMissing {
		return stores, nil
	}
	return stores, stores.Require(ctx)
}

// purge purges Redis, and then the CDNs, which would otherwise refill from it.
func (p *purgeJob) purge(ctx context.Context) (err error) {
	// A bar gets a total only for a few tags, since counting more would delay the purge.
	removed, total := 0, 0
	if p.stderrTTY && len(p.Tags) <= 100 {
		total, _ = p.stores.Index().Memberships(ctx, p.Tags) // the purge reports any fault
	}
	p.Progress = p.progress("purging", int64(total)).set
	if p.sets != nil {
		removed, err = p.sets.Purge(ctx, p.Progress, p.Tags...)
	} else {
		removed, err = p.stores.Invalidate(ctx, p.Change)
	}
	if err != nil {
		// The step that was cut short may have removed more.
		return fmt.Errorf("%w; %s confirmed removed, and it is safe to repeat the purge", err, count(removed, "entry", "entries"))
	}
	effect := p.effect(removed, "removed", "marked")
	if err := purgeCDNs(ctx, p.cdns, p.Change); err != nil {
		return withStatus(statusFailed, fmt.Errorf("purged Redis, but not the CDN; repeating is safe: %w; %s", err, effect))
	}
	return p.print(p.result(removed, nil), "Purged %s: %s.", p.subject(), effect)
}

// subject says what is purged, and where.
func (p *purgeJob) subject() string {
	what, where := count(len(p.Tags), "tag", "tags"), p.where()
	if p.All {
		what = "everything"
	} else if len(p.Tags) == 1 {
		what = display.Name(p.Tags[0])
	}
	if p.plainPrefix != "" {
		where = fmt.Sprintf("the sets under %q on %s", p.plainPrefix, p.server)
	}
	if len(p.cdns) > 0 {
		where += ", and in " + strings.Join(routeNames(p.cdns), " and ")
	}
	return what + " in " + where
}

// effect says what happens to the entries, with the verb for a hard or a soft purge.
func (p *purgeJob) effect(entries int, hard, soft string) string {
	if p.Soft > 0 {
		hard = fmt.Sprintf("%s as old, served for at most %v", soft, p.Soft)
	}
	return withLazy(p.stores, count(entries, "entry", "entries")+" "+hard)
}

// withLazy completes a statement about the entries that were counted.
func withLazy(stores operator.Stores, counted string) string {
	switch {
	case !stores.Has(operator.Lazy):
		return counted
	case !stores.Has(operator.TagSets):
		return "lazy store only, which does not count its entries"
	}
	return counted + ", besides those of the lazy store"
}

func (p *purgeJob) result(deleted int, wouldDelete *int) purgeResult {
	result := purgeResult{p.place(), jsonNames(p.Tags), deleted, wouldDelete, p.stores.Has(operator.Lazy), p.Soft.Milliseconds(), routeNames(p.cdns)}
	if p.plainPrefix != "" {
		result.Namespace = ""
	}
	return result
}
