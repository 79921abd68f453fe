package main

import (
	"cmp"
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/glob"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/plain"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/text/display"
)

// tagSize is the JSON of one tag.
type tagSize struct {
	Tag     string `json:"tag"`
	Entries int    `json:"entries"`
	Bytes   *int64 `json:"bytes,omitempty"`
}

var tagOrders = map[string]func(a, b index.Tag) int{"name": index.ByName, "entries": index.ByEntries, "bytes": index.ByBytes}

func tagsCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tags",
		Short: "List the tags and how many entries carry each",
		Long: `List the tags of the tag sets, each with its number of live entries.

--sort bytes adds the size of each tag's values, after any compression. An entry
counts in full for each of its tags. That reads every entry's header.`,
		Example: `  tagctl tags --match 'category:*' --top 10
  tagctl tags --sort bytes --top 10
  tagctl tags -0 --match 'tenant:7:*' | tagctl purge -0 --from -`,
	}
	match, top, sort := func(string) bool { return true }, 0, ""
	parsedFlag(cmd.Flags(), &match, "match", "list only the tags that match `GLOB`", glob.Compile)
	parsedFlag(cmd.Flags(), &top, "top", "list only the `N` largest, or the first N of --sort", wholeNumber(1))
	parsedFlag(cmd.Flags(), &sort, "sort", "sort by `WHAT`: name, entries or bytes", func(text string) (string, error) {
		if tagOrders[text] == nil {
			return "", usagef("it must be name, entries or bytes")
		}
		return text, nil
	})
	a.nullFlag(cmd)
	_ = cmd.RegisterFlagCompletionFunc("sort", cobra.FixedCompletions([]string{"name", "entries", "bytes"}, cobra.ShellCompDirectiveNoFileComp))
	return a.opens(cmd, readOnly, func(ctx context.Context, _ []string) error {
		stores, err := a.storesToList(ctx)
		if err != nil {
			return err
		}
		if top > 0 {
			sort = cmp.Or(sort, "entries")
		}
		sort = cmp.Or(sort, "name")
		counted := a.progress("counting", 0).counting(match)
		var tags []index.Tag
		header := []any{"TAG", "ENTRIES"}
		if sort == "bytes" {
			tags, err = stores.Index().TagSizes(ctx, counted)
			header = append(header, "BYTES")
		} else {
			tags, err = stores.Index().Tags(ctx, counted, !a.null || sort != "name")
		}
		if err != nil {
			return err
		}
		if slices.SortFunc(tags, tagOrders[sort]); 0 < top && top < len(tags) {
			tags = tags[:top]
		}
		return printList(a, tags, nil, func(tag index.Tag) item {
			size, cells := tagSize{Tag: jsonName(tag.Name), Entries: tag.Live}, []any{display.Name(tag.Name), tag.Live}
			if sort == "bytes" {
				size.Bytes, cells = &tag.Bytes, append(cells, display.Bytes(tag.Bytes))
			}
			return item{tag.Name, size, cells}
		}, header...)
	})
}

// storesToList returns the tag sets. Finding nothing is no failure, so if they are
// missing it only warns.
func (a *app) storesToList(ctx context.Context) (operator.Stores, error) {
	stores, err := a.ns.Stores(ctx, operator.TagSets)
	if err == nil {
		a.warn(stores.Require(ctx))
	}
	if status := stores.Status(); len(status.Live) < len(status.Layout.Shards()) {
		a.warnf("Redis may have lost purges, so what it held until then is left out")
	}
	return stores, err
}

func keysCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "keys TAG",
		Short: "List the live keys that carry a tag",
		Example: `  tagctl keys product:42
  tagctl keys -0 category:7 | xargs -0 -n 1 tagctl inspect
  tagctl keys --plain-prefix tag: product:42`,
	}
	var prefix string
	plainPrefixFlag(cmd, &prefix)
	a.nullFlag(cmd)
	return a.opens(cmd, readOnly, func(ctx context.Context, args []string) error {
		keys := plain.New(a.ns.Runner, prefix).Keys
		if prefix == "" {
			stores, err := a.storesToList(ctx)
			if err != nil {
				return err
			}
			keys = stores.Index().Keys
		}
		names, err := collect(keys(ctx, args[0]))
		slices.Sort(names)
		return a.printNames(slices.Compact(names), err)
	})
}

func plainPrefixFlag(cmd *cobra.Command, prefix *string) {
	parsedFlag(cmd.Flags(), prefix, "plain-prefix", "work on plain Redis sets of key names, each called `PREFIX` and its tag", notEmpty)
}

func namespacesCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "namespaces",
		Short:   "List the server's namespaces",
		Long:    `List the namespaces that have any key on the server. It scans the keyspace of every node.`,
		Example: `  tagctl namespaces --url cache.internal:6379`,
	}
	a.nullFlag(cmd)
	return a.opens(cmd, readOnly, func(ctx context.Context, _ []string) error {
		bar := a.progress("scanning", 0)
		return a.printNames(operator.Namespaces(ctx, a.ns.Runner, func(string) { bar.add(1) }))
	})
}
