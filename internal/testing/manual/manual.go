// Package manual reads the README and the pages under docs/, so that tests can
// run what they say.
package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// Root returns the directory of the module that the test runs in.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	t.Fatal("the test runs outside a module")
	return ""
}

// Read returns a text file, named from the module's root.
func Read(t testing.TB, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(Root(t), name))
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

// Section returns the text under a second-level heading of a page in docs/.
func Section(t testing.TB, page, heading string) string {
	t.Helper()
	_, text, found := strings.Cut(Read(t, "docs/"+page), "\n## "+heading+"\n")
	if !found {
		t.Fatalf("docs/%s has no section %q", page, heading)
	}
	text, _, _ = strings.Cut(text, "\n## ")
	return text
}

// ACL returns the documented rule for the user and namespace "shop", and what
// each feature adds to it.
func ACL(t testing.TB) (base []string, extra map[string][]string) {
	t.Helper()
	text := Section(t, "operations.md", "ACL")
	rule := regexp.MustCompile("(?s)redis-cli ACL SETUSER shop (.*?)```").FindStringSubmatch(text)
	if rule == nil {
		t.Fatal("the ACL section has no rule")
	}
	words := strings.NewReplacer("'", "", `\`, "")
	extra = map[string][]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| (.+?) \\| `(.+)` \\|$").FindAllStringSubmatch(text, -1) {
		extra[row[1]] = strings.Fields(words.Replace(row[2]))
	}
	return strings.Fields(words.Replace(rule[1])), extra
}
