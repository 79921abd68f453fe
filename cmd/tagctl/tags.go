package main

import (
	"cmp"
	"context"
	"iter"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/glob"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/text/display"
)

// tagSize is the JSON of one tag.
type tagSize struct {
	Tag     string `json:"tag"`
	Entries int    `json:"entries"`
}

func tagsCommand(a *app) *cobra.Command {
	var (
		pattern string
		top     int
	)
	cmd := &cobra.Command{
		Use:   "tags",
		Short: "List the tags and how many entries carry each",
		Example: `  tagctl tags
  tagctl tags --match 'category:*' --top 10
  tagctl tags -0 --match 'tenant:7:*' | tagctl purge -0 --from -`,
		Args: cobra.ExactArgs(0),
	}
	null := nullFlag(cmd)
	cmd.Flags().StringVar(&pattern, "match", "", "list only the tags that match `GLOB`")
	cmd.Flags().IntVar(&top, "top", 0, "list only the `N` largest, largest first")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if cmd.Flags().Changed("top") && top < 1 {
			return usagef("--top must be 1 or more, got %d", top)
		}
		query := index.TagQuery{Rough: *null && top == 0}
		if cmd.Flags().Changed("match") {
			if query.Match, err = glob.Compile(pattern); err != nil {
				return err
			}
		}
		return a.printTags(cmd.Context(), query, top, *null)
	}
	return cmd
}

func (a *app) printTags(ctx context.Context, query index.TagQuery, top int, null bool) error {
	store, err := a.openStore(ctx, engine.Config{ReadOnly: true})
	if err != nil {
		return err
	}
	bar := a.progress("counting", 0)
	names, sizes, listed := a.list(null), a.table(), 0
	err = eachTag(counting(index.Tags(ctx, store, query), bar), top, func(tag index.Tag) error {
		bar.stop()
		switch listed++; {
		case a.json:
			return names.addJSON(tagSize{jsonName(tag.Name), tag.Live})
		case null:
			return names.add(tag.Name)
		case listed == 1:
			sizes.row("TAG", "ENTRIES")
		}
		sizes.row(display.Name(tag.Name), tag.Live)
		return a.stdout.failure()
	})
	bar.stop()
	if err = names.close(cmp.Or(err, sizes.flush())); err == nil && listed == 0 {
		a.explainEmpty(ctx, store)
	}
	return err
}

// eachTag emits the top largest tags, or all of them by name if top is 0.
func eachTag(tags iter.Seq2[index.Tag, error], top int, emit func(index.Tag) error) error {
	if top == 0 {
		return inRuns(tags, func(a, b index.Tag) int { return strings.Compare(a.Name, b.Name) }, emit)
	}
	var largest []index.Tag
	for tag, err := range tags {
		if err != nil {
			return err
		}
		largest = index.KeepLargest(largest, tag, top)
	}
	for _, tag := range largest {
		if err := emit(tag); err != nil {
			return err
		}
	}
	return nil
}
