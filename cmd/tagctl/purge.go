package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/glob"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/loadfile"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/plain"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/textfile"
)

// purgeFlags is the command line of purge.
type purgeFlags struct {
	from, pattern, plainPrefix   string
	null, all, dryRun, yes, lazy bool
	replicas                     int
	soft                         windowFlag
	reason                       reasonText
	cdn                          cdnFlags
	maxEntries                   string
}

func purgeCommand(a *app) *cobra.Command {
	p := &purgeJob{app: a}
	cmd := &cobra.Command{
		Use:   "purge [TAG...]",
		Short: "Remove every entry that carries one of the tags",
		Long: `Remove every entry that carries one of the tags, from the tag sets and from
the lazy store. A purge that fails or is interrupted is safe to repeat.

With --soft the entries are served for that long at most, while each is
refreshed in the background, which spares the database when a hot tag is purged.

--match and --all show what they would hit and ask first. A namespace that does
not exist is exit status 3, unless the server has no namespace at all.`,
		Example: `  tagctl purge product:42 category:7
  tagctl purge tenant:7 --soft 30s --reason 'new theme'
  tagctl purge --from changed.txt --dry-run
  tagctl purge --match 'product:*' --yes
  tagctl purge --plain-prefix tag: product:42`,
		Args:              cobra.ArbitraryArgs,
		ValidArgsFunction: a.completeTags,
		RunE: func(cmd *cobra.Command, tags []string) error {
			if err := p.parse(cmd.Context(), cmd.Flags().Changed, tags); err != nil {
				return err
			}
			return p.run(cmd.Context())
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&p.from, "from", "", "read tags from `FILE`, one a line; - is stdin")
	flags.BoolVarP(&p.null, "null", "0", false, "the tags of --from each end in NUL, and are taken byte for byte")
	flags.StringVar(&p.pattern, "match", "", "purge the tags that match `GLOB`")
	flags.BoolVar(&p.all, "all", false, "remove every entry of the namespace")
	flags.BoolVar(&p.dryRun, "dry-run", false, "show what would be removed, and write nothing")
	flags.BoolVarP(&p.yes, "yes", "y", false, "do not ask before --match or --all")
	flags.BoolVar(&p.lazy, "lazy", false, "purge only the lazy store")
	flags.Var(&p.soft, "soft", "serve the old values for up to `DURATION` while they are refreshed")
	flags.StringVar(&p.maxEntries, "max-entries", "", "refuse to remove more than `N` entries, or \"none\" (default $"+maxEntriesVariable+")")
	p.cdn.register(cmd)
	reasonFlag(cmd, &p.reason)
	plainPrefixFlag(cmd, &p.plainPrefix)
	waitReplicasFlag(cmd, &p.replicas)
	return cmd
}

func plainPrefixFlag(cmd *cobra.Command, prefix *string) {
	cmd.Flags().StringVar(prefix, "plain-prefix", "", "work on plain Redis sets of key names, each called `PREFIX` and its tag")
}

// parse checks the command line and reads --from to its end, so that a mistake
// in either purges nothing.
func (p *purgeJob) parse(ctx context.Context, given func(flag string) bool, tags []string) (err error) {
	listed := len(tags) > 0 || given("from")
	switch matching := given("match"); {
	case !listed && !matching && !p.all:
		err = errors.New("name the tags to purge, or give --from, --match or --all")
	case listed && (matching || p.all), matching && p.all:
		err = errors.New("give only one of: tags and --from, --match, --all")
	case p.null && !given("from"):
		err = errors.New("-0 needs --from")
	case given("plain-prefix") && (!listed || p.lazy || p.replicas != 0 || given("soft") || given("reason")):
		err = errors.New("--plain-prefix does not go with --match, --all, --lazy, --soft, --reason or --wait-replicas")
	case given("soft") && (p.all || p.lazy):
		err = errors.New("--soft does not go with --all or --lazy")
	}
	if err != nil {
		return commandLineError{err}
	}
	if err := cmp.Or(limits.Tags(tags...), limits.NotNegative("--wait-replicas", p.replicas), p.parseLimit(given("max-entries"))); err != nil {
		return err
	}
	if p.cdns, err = p.cdn.stage(p.app); err != nil {
		return err
	} else if p.all && len(p.cdns) > 0 {
		return errCDNCannotClear
	}
	if given("match") {
		p.match, err = glob.Compile(p.pattern)
		return err
	}
	if given("from") {
		more, err := p.readTags(ctx)
		if err != nil {
			return err
		}
		tags = append(more, tags...)
	}
	if p.tags = limits.Distinct(tags); given("plain-prefix") {
		return plain.Check(p.plainPrefix, p.tags...)
	}
	return nil
}

func (p *purgeJob) readTags(ctx context.Context) (tags []string, err error) {
	open := p.openText
	if p.null {
		open = p.openBytes
	}
	in, err := open(ctx, p.from)
	if err != nil {
		return nil, err
	}
	padded := 0
	if p.null {
		tags, err = loadfile.ExactTags(in)
	} else {
		tags, padded, err = loadfile.Tags(in)
	}
	if errors.As(err, new(*textfile.LineError)) {
		return nil, usagef("%s: %w; nothing was purged", in.name, err)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w; nothing was purged", in.name, err)
	}
	if len(tags) == 0 {
		p.warnf("%s has no tags", in.name)
	}
	if padded > 0 {
		p.warnf("%s: ignoring white space around tags, first on line %d; -0 takes tags byte for byte", in.name, padded)
	}
	return tags, nil
}
