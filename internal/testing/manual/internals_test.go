package manual

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestInternalsNameFilesThatExist(t *testing.T) {
	t.Parallel()
	named := regexp.MustCompile("`(\\w+(?:/[\\w.]+)+|\\w+\\.go)`").FindAllStringSubmatch(Read(t, "docs/internals.md"), -1)
	if len(named) == 0 {
		t.Fatal("docs/internals.md names no file")
	}
	for _, match := range named {
		if _, err := os.Stat(filepath.Join(Root(t), match[1])); err != nil {
			t.Errorf("docs/internals.md names %s: %v", match[1], err)
		}
	}
}

func TestPackagesLinkNoMoreThanTheInternalsSay(t *testing.T) {
	t.Parallel()
	heavy := []string{"/cobra", "/miniredis", "/pgx", "/go-redis"}
	for pkg, unwanted := range map[string][]string{
		".":        append([]string{"/rueidis", "/internal/redis"}, heavy...),
		"./tagset": heavy,
		"./purge":  append([]string{"/tagset", "/versioned", "/engine"}, heavy...),
	} {
		list := exec.CommandContext(t.Context(), "go", "list", "-deps", pkg)
		list.Dir = Root(t)
		linked, err := list.Output()
		if err != nil {
			t.Fatalf("go list -deps %s: %v", pkg, err)
		}
		for _, part := range unwanted {
			if strings.Contains(string(linked), part) {
				t.Errorf("%s links a package with %s in its path", pkg, part)
			}
		}
	}
}
