package main

import (
	"cmp"
	"context"
	"io"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/loadfile"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/text/display"
)

func setCommand(a *app) *cobra.Command {
	var (
		tags []string
		ttl  string
		lazy bool
	)
	cmd := &cobra.Command{
		Use:   "set KEY VALUE",
		Short: "Store a value with its tags",
		Long: `Store a value with its tags, in place of any entry under that key.
A VALUE of - is read from stdin, byte for byte.`,
		Example: `  tagctl set /products/42 '<h1>Grinder</h1>' --tag product:42 --tag category:7 --ttl 1h
  tagctl set logo - --ttl never < logo.png`,
		Args:              cobra.ExactArgs(2),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, key := cmd.Context(), args[0]
			lifetime, ttlErr := loadfile.ParseTTL(ttl)
			tags, tagsErr := limits.EntryTags(tags)
			if err := cmp.Or(limits.Keys(key), tagsErr, ttlErr); err != nil {
				return withStatus(statusUsage, err)
			}
			value, err := a.readValue(ctx, args[1])
			if err != nil {
				return err
			}
			store, err := a.openStore(ctx, engine.Config{Kind: storeKind(lazy)})
			if err != nil {
				return err
			}
			if err := store.Set(ctx, key, value, lifetime, tags...); err != nil {
				return err
			}
			if a.json {
				return a.printJSON(struct {
					place
					Key  string   `json:"key"`
					Tags []string `json:"tags"`
					Size int      `json:"size"`
				}{a.place(), jsonName(key), jsonNames(tags), len(value)})
			}
			a.printf("Set %s (%s, %s) in %s.\n", display.Name(key), display.Bytes(int64(len(value))), count(len(tags), "tag", "tags"), a.where())
			return nil
		},
	}
	cmd.Flags().StringArrayVarP(&tags, "tag", "t", nil, "give the entry `TAG`; repeat for more, since a comma is part of a tag")
	cmd.Flags().StringVar(&ttl, "ttl", "10m", "keep the entry for `DURATION`, such as 90s, 1h or 7d, or \"never\" to keep it until it is removed")
	cmd.Flags().BoolVar(&lazy, "lazy", false, "write to the lazy store")
	_ = cmd.RegisterFlagCompletionFunc("tag", a.completeTags)
	return cmd
}

func (a *app) readValue(ctx context.Context, arg string) ([]byte, error) {
	if arg != "-" {
		return []byte(arg), nil
	}
	in, err := a.openBytes(ctx, arg)
	if err != nil {
		return nil, err
	}
	value, err := io.ReadAll(io.LimitReader(in, limits.DefaultMaxValue+1))
	if len(value) > limits.DefaultMaxValue {
		return nil, usagef("value must be at most %d bytes, and standard input has more", limits.DefaultMaxValue)
	}
	return value, err
}
