package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/manifestfile"
)

// runs gives a command its work, and returns it.
func runs(cmd *cobra.Command, work func(ctx context.Context, args []string) error) *cobra.Command {
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return work(cmd.Context(), args) }
	return cmd
}

// argumentChecks holds arguments to their limits, by their names in a usage line.
var argumentChecks = map[string]func(string) error{
	"KEY":     func(key string) error { return limits.Keys(key) },
	"TAG":     func(tag string) error { return limits.Tags(tag) },
	"TAG|KEY": func(name string) error { return limits.Length("tag or key", name, limits.MaxKey) },
	"PATH":    func(path string) error { _, err := manifestfile.Fold(path); return err },
}

// arguments is what a usage line such as "set KEY VALUE" or "purge [TAG...]" says.
type arguments struct {
	names    []string
	required int
	repeated bool // the last may come any number of times
}

func argumentsOf(cmd *cobra.Command) (args arguments) {
	use, _, _ := strings.Cut(cmd.Use, " --")
	for _, word := range strings.Fields(use)[1:] {
		if word[0] != '[' {
			args.required++
		}
		args.names, args.repeated = append(args.names, strings.Trim(word, "[].")), strings.Contains(word, "...")
	}
	return args
}

// name returns the name of the i-th argument, or "" if there is none.
func (a arguments) name(i int) string {
	if a.repeated {
		i = min(i, len(a.names)-1)
	}
	if i >= len(a.names) {
		return ""
	}
	return a.names[i]
}

func checkArguments(cmd *cobra.Command, args []string) error {
	want := argumentsOf(cmd)
	if len(args) < want.required || len(args) > len(want.names) && !want.repeated {
		return usagef("got %s; usage: %s", count(len(args), "argument", "arguments"), strings.TrimSuffix(cmd.UseLine(), " [flags]"))
	}
	for i, arg := range args {
		if check := argumentChecks[want.name(i)]; check != nil {
			if err := check(arg); err != nil {
				return err
			}
		}
	}
	return nil
}

// followUsage makes cmd and its subcommands check and complete their arguments as
// their usage lines say, so that a mistake is found before a server is needed. Cobra
// alone answers a mistyped subcommand with help and success.
func (a *app) followUsage(cmd *cobra.Command) {
	cmd.Args = checkArguments
	if cmd.HasSubCommands() {
		cmd.Args = unknownCommand
	}
	if !cmd.Runnable() {
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	if cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = a.completeArgument
	}
	for _, sub := range cmd.Commands() {
		a.followUsage(sub)
	}
}

func unknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	cmd.SuggestionsMinimumDistance = 2
	if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
		return usagef("unknown command %s; did you mean %s?", limits.Quote(args[0]), strings.Join(similar, " or "))
	}
	return usagef("unknown command %s", limits.Quote(args[0]))
}
