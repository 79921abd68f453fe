package main

import (
	"flag"
	"io"
	"iter"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tagevict/tagevict/internal/testing/manual"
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

var update = flag.Bool("update", false, "rewrite the flag reference in docs/tagctl.md")

// documented returns the commands but for cobra's own, by their names after "tagctl".
func documented() iter.Seq2[string, *cobra.Command] {
	return func(yield func(string, *cobra.Command) bool) {
		for _, cmd := range allCommands() {
			name := strings.TrimPrefix(cmd.CommandPath(), "tagctl ")
			if name != "help" && !strings.HasPrefix(name, "completion ") && !yield(name, cmd) {
				return
			}
		}
	}
}

// flagReference returns a table with a row for each meaning of each flag.
func flagReference() string {
	type row struct{ flag, meaning string }
	var rows []row
	commands := map[row][]string{}
	for name, cmd := range documented() {
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			value, meaning := pflag.UnquoteUsage(f)
			r := row{"`" + strings.TrimSpace("--"+f.Name+" "+value) + "`", strings.ReplaceAll(meaning, "*", `\*`)}
			if f.Shorthand != "" {
				r.flag = "`-" + f.Shorthand + "`, " + r.flag
			}
			if !slices.Contains([]string{"", "false", "[]"}, f.DefValue) {
				r.meaning += " (default " + strings.Trim(f.DefValue, "[]") + ")"
			}
			if commands[r] == nil {
				rows = append(rows, r)
			}
			if !cmd.HasParent() && cmd.PersistentFlags().Lookup(f.Name) != nil {
				commands[r] = []string{"all"}
			} else {
				commands[r] = append(commands[r], name)
			}
		})
	}
	table := "| Flag | Commands | Meaning |\n|---|---|---|\n"
	for _, r := range rows {
		table += "| " + r.flag + " | " + strings.Join(commands[r], ", ") + " | " + r.meaning + " |\n"
	}
	return table
}

func TestTheReferenceHasEveryCommandAndFlag(t *testing.T) {
	page := manual.Read(t, "docs/tagctl.md")
	parts := regexp.MustCompile(`(?s)^(.*<!-- Generated: [^\n]*\n).*(<!-- End .*)$`).FindStringSubmatch(page)
	if current := parts[1] + "\n" + flagReference() + "\n" + parts[2]; *update {
		if err := os.WriteFile(filepath.Join(manual.Root(t), "docs", "tagctl.md"), []byte(current), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if page != current {
		t.Error("the flags have changed; run: go test ./cmd/tagctl -run Reference -update")
	}
	listed := manual.Section(t, "tagctl.md", "Commands")
	for name, cmd := range documented() {
		if !cmd.HasSubCommands() && !regexp.MustCompile("`"+name+"[ `]").MatchString(listed) {
			t.Errorf("%s is not among the commands", name)
		}
	}
}
