package main

import (
	"io"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

// allCommands returns the root and everything below it.
func allCommands() []*cobra.Command {
	commands := []*cobra.Command{rootCommand(newApp(nil, io.Discard, io.Discard, os.Getenv))}
	for i := 0; i < len(commands); i++ {
		commands = append(commands, commands[i].Commands()...)
	}
	return commands
}

func TestEveryHelpHasAnExample(t *testing.T) {
	for _, cmd := range allCommands() {
		if !strings.Contains(cmd.Example, "tagctl ") {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
	}
}

// describing returns the part of the reference that is about cmd: the section of
// a command, and the table row of a subcommand.
func describing(reference string, cmd *cobra.Command) string {
	name := strings.TrimPrefix(cmd.CommandPath(), "tagctl ")
	pattern := `(?s)\n### ` + name + `\n.*?\n###? `
	if !cmd.HasParent() {
		pattern = `(?s)\n## Common flags\n.*?\n## `
	} else if cmd.Parent().HasParent() {
		pattern = "\n\\| `" + name + "[ `].*"
	}
	return regexp.MustCompile(pattern).FindString(reference)
}

func TestTheReferenceHasEveryCommandAndFlagAndNoOther(t *testing.T) {
	text, err := os.ReadFile("../../docs/tagctl.md")
	if err != nil {
		t.Fatal(err)
	}
	reference := strings.ReplaceAll(string(text), "\r\n", "\n")
	declared, mentioned := regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)`), regexp.MustCompile("`--([\\w-]+)")
	known := map[string]bool{"help": true}
	for _, cmd := range allCommands() {
		if cmd.Name() == "help" || strings.HasPrefix(cmd.CommandPath(), "tagctl completion ") {
			continue // cobra's own
		}
		part := describing(reference, cmd)
		if part == "" {
			t.Errorf("%s is not described", cmd.CommandPath())
		}
		for _, flag := range declared.FindAllStringSubmatch(cmd.LocalFlags().FlagUsages(), -1) {
			known[flag[2][2:]] = true
			for _, form := range flag[1:] {
				if form != "" && !regexp.MustCompile("`"+form+"[ `]").MatchString(part) {
					t.Errorf("%s: %s is not described", cmd.CommandPath(), form)
				}
			}
		}
	}
	for _, flag := range mentioned.FindAllStringSubmatch(reference, -1) {
		if !known[flag[1]] {
			t.Errorf("the reference has --%s, and tagctl does not", flag[1])
		}
	}
}
