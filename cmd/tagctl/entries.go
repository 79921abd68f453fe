package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/loadfile"
	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/display"
)

func setCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set KEY VALUE",
		Short: "Store a value with its tags",
		Long: `Store a value with its tags, in place of any entry under that key.
A VALUE of - is read from stdin, byte for byte.`,
		Example: `  tagctl set /products/42 '<h1>Grinder</h1>' --tag product:42 --tag category:7 --ttl 1h
  tagctl set logo - --ttl never < logo.png`,
	}
	givenTags := cmd.Flags().StringArrayP("tag", "t", nil, "give the entry `TAG`, commas included; repeatable")
	givenTTL := cmd.Flags().String("ttl", "10m", "keep the entry for `DURATION`, such as 90s or 7d, or \"never\" expire it")
	a.lazyFlag(cmd)
	_ = cmd.RegisterFlagCompletionFunc("tag", a.completeTags)
	return runs(cmd, func(ctx context.Context, args []string) error {
		ttl, ttlErr := loadfile.ParseTTL(*givenTTL)
		tags, tagsErr := limits.EntryTags(*givenTags)
		if err := cmp.Or(tagsErr, ttlErr); err != nil {
			return withStatus(statusUsage, err)
		}
		key := args[0]
		value, err := a.readValue(ctx, args[1])
		if err != nil {
			return err
		}
		store, err := a.storeToFill(ctx)
		if err != nil {
			return err
		}
		if err := store.Set(ctx, key, value, ttl, tags...); err != nil {
			return err
		}
		return a.print(struct {
			place
			Key  string   `json:"key"`
			Tags []string `json:"tags"`
			Size int      `json:"size"`
		}{a.place(), jsonName(key), jsonNames(tags), len(value)},
			"Set %s (%s, %s) in %s.", display.Name(key), display.Bytes(int64(len(value))), count(len(tags), "tag", "tags"), a.where())
	})
}

func (a *app) readValue(ctx context.Context, arg string) ([]byte, error) {
	if arg != "-" {
		return []byte(arg), nil
	}
	value, err := io.ReadAll(io.LimitReader(interruptible(ctx, a.stdin), limits.DefaultMaxValue+1))
	if len(value) > limits.DefaultMaxValue {
		return nil, usagef("value must be at most %d bytes, and standard input has more", limits.DefaultMaxValue)
	}
	return value, err
}

func (a *app) storeToFill(ctx context.Context) (*store.Client, error) {
	if err := a.open(ctx, readWrite); err != nil {
		return nil, err
	}
	return a.ns.Create(ctx, a.kinds(operator.TagSets))
}

func loadCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "load FILE",
		Short: "Store the entries of a JSON Lines file",
		Long: `Store the entries of a JSON Lines file, or of stdin if FILE is -:

  {"key":"k","value":"text","tags":["a"],"ttl":"10m"}

"tags" and "ttl" are optional. A value that is not a string is stored as its
JSON; "value_base64" gives a binary one. A bad line stops the load, with every
line before it written and none after.`,
		Example: `  tagctl load pages.jsonl
  jq -c '.[] | {key: .url, value: ., tags: ["product:\(.id)"]}' products.json | tagctl load -`,
	}
	a.lazyFlag(cmd)
	return runs(cmd, func(ctx context.Context, args []string) error {
		in, err := a.openInput(ctx, args[0])
		if err != nil {
			return err
		}
		store, err := a.storeToFill(ctx)
		if err != nil {
			return err
		}
		if args[0] != "-" || !a.stdinTTY { // a bar would overwrite what the user types
			in.Reader = io.TeeReader(in.Reader, a.progress("loading", in.size, inBytes...))
		}
		written, err := loadfile.Load(ctx, in, store.Backend())
		if err != nil {
			return fmt.Errorf("%s: %w; %s written, and it is safe to repeat the load", in.name, err, count(written, "entry was", "entries were"))
		} else if written == 0 {
			a.warnf("%s has no entries", in.name)
		}
		return a.print(struct {
			place
			Written int `json:"written"`
		}{a.place(), written}, "Loaded %s into %s.", count(written, "entry", "entries"), a.where())
	})
}

func getCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get KEY",
		Short: "Print a key's value",
		Long: `Print a key's value, byte for byte and with nothing added. On a terminal,
control characters are escaped. A miss is exit status 3.

The value of a page of httpcache holds its status and headers too, in a binary
form. --body prints only the body, as get does on a terminal.`,
		Example: `  tagctl get /products/42
  tagctl get logo > logo.png`,
	}
	body := cmd.Flags().Bool("body", false, "print only the body of a cached page")
	a.lazyFlag(cmd)
	return a.opens(cmd, readOnly, func(ctx context.Context, args []string) error {
		key := args[0]
		stores, err := a.ns.Stores(ctx, a.kinds(operator.TagSets))
		if err != nil {
			return err
		}
		value, ok, err := stores.Get(ctx, key)
		if err != nil {
			return err
		} else if !ok && !a.lazy && a.hasLazyStore(ctx) {
			return notFoundf("no key %s in %s; 'tagctl get --lazy' looks in its lazy store", limits.Quote(key), a.where())
		} else if !ok {
			return cmp.Or(stores.Require(ctx), notFoundf("no key %s in %s", limits.Quote(key), a.where()))
		}
		switch page := operator.DecodePage(key, value); {
		case page == nil && *body:
			return usagef("--body needs a cached page, and %s is none", limits.Quote(key))
		case page == nil:
		case *body:
			value = page.Body
		case a.stdoutTTY && !a.json:
			a.warnf("this is the body of a cached page; 'tagctl inspect' shows its status and headers")
			value = page.Body
		default:
			a.warnf("this is a cached page in its binary form; --body prints its body, and 'tagctl inspect' the rest")
		}
		return a.printValue(key, value)
	})
}

// hasLazyStore is for hints, so it reports no fault.
func (a *app) hasLazyStore(ctx context.Context) bool {
	stores, _ := a.ns.Stores(ctx, operator.Lazy)
	return stores.Has(operator.Lazy)
}

func (a *app) printValue(key string, value []byte) error {
	switch {
	case a.json && utf8.Valid(value):
		return a.printJSON(map[string]string{"key": jsonName(key), "value": string(value)})
	case a.json:
		return a.printJSON(map[string]any{"key": jsonName(key), "value_base64": value})
	case a.stdoutTTY:
		value = []byte(display.Text(strings.TrimSuffix(string(value), "\n")) + "\n")
	}
	_, err := a.stdout.Write(value)
	return err
}

func deleteCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "delete KEY...",
		Short: "Remove entries by key",
		Long: `Remove entries by key, from the tag sets and from the lazy store. A key that has
no entry is not an error. A namespace without such a store is exit status 3.`,
		Example: `  tagctl delete /products/42 /products/43`,
	}
	a.lazyFlag(cmd)
	a.changeFlags(cmd)
	return a.opens(cmd, readWrite, func(ctx context.Context, keys []string) error {
		stores, err := a.storesToChange(ctx)
		if err != nil {
			return err
		}
		removed, err := stores.Invalidate(ctx, store.Change{Keys: keys})
		if err != nil {
			return fmt.Errorf("%w; it is safe to repeat the delete", err)
		}
		return a.print(struct {
			place
			Deleted int `json:"deleted"`
		}{a.place(), removed}, "Deleted %s in %s: %s.",
			count(len(limits.Distinct(keys)), "key", "keys"), a.where(), withLazy(stores, count(removed, "entry", "entries")+" removed"))
	})
}
