package main

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/glob"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/text/display"
)

// tagSize is the JSON of one tag.
type tagSize struct {
	Tag     string `json:"tag"`
	Entries int    `json:"entries"`
	Bytes   *int64 `json:"bytes,omitempty"`
}

// tagOrders are the values of --sort.
var tagOrders = map[string]func(a, b index.Tag) int{"name": index.ByName, "entries": index.ByEntries, "bytes": index.ByBytes}

// tagsJob is one run of tags.
type tagsJob struct {
	*app
	match func(tag string) bool // nil without --match
	sort  string
	top   int // 0 for all
	null  bool
}

func tagsCommand(a *app) *cobra.Command {
	var pattern string
	j := &tagsJob{app: a}
	cmd := &cobra.Command{
		Use:   "tags",
		Short: "List the tags and how many entries carry each",
		Example: `  tagctl tags
  tagctl tags --match 'category:*' --top 10
  tagctl tags --sort bytes --top 10
  tagctl tags -0 --match 'tenant:7:*' | tagctl purge -0 --from -`,
		Args: cobra.ExactArgs(0),
	}
	null := nullFlag(cmd)
	cmd.Flags().StringVar(&pattern, "match", "", "list only the tags that match `GLOB`")
	cmd.Flags().IntVar(&j.top, "top", 0, "list only the `N` largest, or the first N of --sort")
	cmd.Flags().StringVar(&j.sort, "sort", "", "sort by `WHAT`: name, entries or bytes (default name, or entries with --top)")
	_ = cmd.RegisterFlagCompletionFunc("sort", cobra.FixedCompletions([]string{"name", "entries", "bytes"}, cobra.ShellCompDirectiveNoFileComp))
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		given := cmd.Flags().Changed
		switch j.null = *null; {
		case given("top") && j.top < 1:
			return usagef("--top must be 1 or more, got %d", j.top)
		case given("sort") && tagOrders[j.sort] == nil:
			return usagef("--sort must be name, entries or bytes, got %s", limits.Quote(j.sort))
		case given("top"):
			j.sort = cmp.Or(j.sort, "entries")
		}
		if j.sort = cmp.Or(j.sort, "name"); given("match") {
			if j.match, err = glob.Compile(pattern); err != nil {
				return err
			}
		}
		return j.run(cmd.Context())
	}
	return cmd
}

func (j *tagsJob) run(ctx context.Context) error {
	store, err := j.openStore(ctx, engine.Config{ReadOnly: true})
	if err != nil {
		return err
	}
	bar := j.progress("counting", 0)
	tags := counting(index.Tags(ctx, store, index.TagQuery{Match: j.match, Approximate: j.null && j.sort == "name"}), bar)
	withBytes := j.sort == "bytes"
	if withBytes {
		tags = index.TagSizes(ctx, store, j.match, func() { bar.add(1) })
	}
	names, sizes, listed := j.list(j.null), j.table(), 0
	err = j.inOrder(tags, func(tag index.Tag) error {
		bar.stop()
		size := tagSize{Tag: jsonName(tag.Name), Entries: tag.Live}
		header, row := []any{"TAG", "ENTRIES"}, []any{display.Name(tag.Name), tag.Live}
		if withBytes {
			size.Bytes, header, row = &tag.Bytes, append(header, "BYTES"), append(row, display.Bytes(tag.Bytes))
		}
		switch listed++; {
		case j.json:
			return names.addJSON(size)
		case j.null:
			return names.add(tag.Name)
		case listed == 1:
			sizes.row(header...)
		}
		sizes.row(row...)
		return j.stdout.failure()
	})
	bar.stop()
	if err = names.close(cmp.Or(err, sizes.flush())); err == nil && listed == 0 {
		j.explainEmpty(ctx, store)
	}
	return err
}

// inOrder emits the tags as --sort and --top ask. Only all the tags by size take
// memory for them all.
func (j *tagsJob) inOrder(tags iter.Seq2[index.Tag, error], emit func(index.Tag) error) error {
	order := tagOrders[j.sort]
	if j.sort == "name" && j.top == 0 {
		return inRuns(tags, order, emit)
	}
	var kept []index.Tag
	for tag, err := range tags {
		if err != nil {
			return err
		} else if j.top > 0 {
			kept = index.KeepFirst(kept, tag, j.top, order)
		} else {
			kept = append(kept, tag)
		}
	}
	slices.SortFunc(kept, order)
	for _, tag := range kept {
		if err := emit(tag); err != nil {
			return err
		}
	}
	return nil
}
