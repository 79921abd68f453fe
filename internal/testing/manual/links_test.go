package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestDocsLinkToWhatExists(t *testing.T) {
	t.Chdir(Root(t))
	pages, _ := filepath.Glob("docs/*.md")
	link := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`)
	for _, page := range append(pages, "README.md") {
		for _, match := range link.FindAllStringSubmatch(Read(t, page), -1) {
			target := page
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if match[2] != "" && !regexp.MustCompile(`(?mi)^#+ `+strings.ReplaceAll(match[2], "-", "[ -]")+`$`).MatchString(Read(t, target)) {
				t.Errorf("%s: %s has no heading %q", page, target, match[2])
			}
		}
	}
}
