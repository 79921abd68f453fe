package manual

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// inSource returns the first group of each match of pattern in the module's Go
// files: in its tests, or in the rest.
func inSource(t *testing.T, tests bool, pattern string) map[string]bool {
	t.Helper()
	root := Root(t)
	found, expression := map[string]bool{}, regexp.MustCompile(pattern)
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != root && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") != tests {
			return err
		}
		source, err := os.ReadFile(path)
		for _, match := range expression.FindAllSubmatch(source, -1) {
			found[string(match[1])] = true
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return found
}

func TestMonitoringListsEveryMetricAndSpan(t *testing.T) {
	t.Parallel()
	// The names of attributes are the first argument of Span.Count.
	used := inSource(t, false, `"(tagevict\.[a-z_.]+)"`)
	for name := range inSource(t, false, `\.Count\("(tagevict\.[a-z_.]+)"`) {
		delete(used, name)
	}
	listed := map[string]bool{}
	for _, match := range regexp.MustCompile("`(tagevict\\.[a-z_.]+)`").FindAllStringSubmatch(Read(t, "docs/monitoring.md"), -1) {
		if listed[match[1]] = true; !used[match[1]] {
			t.Errorf("docs/monitoring.md lists %s, which the code does not have", match[1])
		}
	}
	for name := range used {
		if !listed[name] {
			t.Errorf("docs/monitoring.md lacks %s", name)
		}
	}
}
