package manual

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// codeBlocks returns the fenced blocks of one language in a page.
func codeBlocks(t *testing.T, page, language string) (blocks []string) {
	t.Helper()
	for _, match := range regexp.MustCompile("(?ms)^```"+language+"\n(.*?)^```").FindAllStringSubmatch(Read(t, page), -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("%s has no %s", page, language)
	}
	return blocks
}

// module is a user's module that depends on this one.
type module struct {
	t   *testing.T
	dir string
	env []string
}

// newModule copies this module's requirements, so that nothing is downloaded.
func newModule(t *testing.T, name string) *module {
	const self = "github.com/tagevict/tagevict"
	m := &module{t: t, dir: t.TempDir(), env: os.Environ()}
	m.write("go.sum", Read(t, "go.sum"))
	m.write("go.mod", Read(t, "go.mod"))
	m.run("go", "mod", "edit", "-module", name, "-require", self+"@v0.0.0", "-replace", self+"="+Root(t))
	return m
}

func (m *module) write(name, text string) {
	m.t.Helper()
	if err := os.WriteFile(filepath.Join(m.dir, name), []byte(text), 0o600); err != nil {
		m.t.Fatal(err)
	}
}

func (m *module) command(words ...string) *exec.Cmd {
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Dir, cmd.Env = m.dir, m.env
	testserver.DieWithParent(cmd)
	return cmd
}

func (m *module) run(words ...string) string {
	m.t.Helper()
	output, err := m.command(words...).CombinedOutput()
	if err != nil {
		m.t.Fatalf("%q: %v\n%s", words, err, output)
	}
	return strings.TrimSpace(string(output))
}
