package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/text/display"
)

// A shell waits for completions, so they are few and come soon or not at all.
const (
	completionTime = 2 * time.Second
	completionMost = 500
)

// completeTags completes the names of tags that have a live entry.
func (a *app) completeTags(cmd *cobra.Command, args []string, prefix string) ([]string, cobra.ShellCompDirective) {
	return a.complete(cmd, func(ctx context.Context) (names []string) {
		stores, _ := a.ns.Stores(ctx, operator.TagSets)
		offer := func(tag string) bool {
			// Completion scripts pass candidates through the shell, and anyone
			// who can write a tag chooses them. Zsh's drops a backslash, which
			// makes another tag.
			inert := display.Name(tag) == tag && !strings.ContainsAny(tag, "$`\\")
			return inert && strings.HasPrefix(tag, prefix) && !slices.Contains(args, tag)
		}
		tags, _ := stores.Index().Tags(ctx, offer, false) // those found in time
		for _, tag := range tags[:min(len(tags), completionMost)] {
			names = append(names, tag.Name)
		}
		return names
	})
}

func (a *app) completeNamespaces(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	return a.complete(cmd, func(ctx context.Context) []string {
		names, _ := operator.Namespaces(ctx, a.ns.Runner, func(string) {})
		return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) })
	})
}

func (a *app) complete(cmd *cobra.Command, candidates func(context.Context) []string) (names []string, _ cobra.ShellCompDirective) {
	if a.resolve(cmd.Flags().Changed) == nil {
		limit := completionTime
		if cmd.Flags().Changed("timeout") {
			limit = a.timeout
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), limit)
		defer cancel()
		if a.open(ctx, readOnly) == nil {
			names = candidates(ctx)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), cobra.ShellCompDirectiveNoFileComp
}

// completeArgument offers what the usage line names. Version counters and manifests
// have tags of their own, so their commands set cobra.NoFileCompletions.
func (a *app) completeArgument(cmd *cobra.Command, args []string, prefix string) ([]string, cobra.ShellCompDirective) {
	switch argumentsOf(cmd).name(len(args)) {
	case "TAG", "TAG|KEY":
		return a.completeTags(cmd, args, prefix)
	case "FILE":
		return nil, cobra.ShellCompDirectiveDefault
	}
	return nil, cobra.ShellCompDirectiveNoFileComp
}

// addShellCommands adds cobra's own commands early, to give them examples.
func (a *app) addShellCommands(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for path, example := range map[string]string{
		"help":                  "tagctl help purge",
		"completion":            "source <(tagctl completion bash)",
		"completion bash":       "source <(tagctl completion bash)",
		"completion zsh":        "source <(tagctl completion zsh)",
		"completion fish":       "tagctl completion fish | source",
		"completion powershell": "tagctl completion powershell | Out-String | Invoke-Expression",
	} {
		cmd, _, _ := root.Find(strings.Fields(path))
		cmd.Example = "  " + example
	}
	a.followUsage(root)
	help, _, _ := root.Find([]string{"help"})
	help.Args = func(_ *cobra.Command, args []string) error {
		if topic, rest, _ := root.Find(args); topic.HasSubCommands() {
			return unknownCommand(topic, rest)
		}
		return nil
	}
}
