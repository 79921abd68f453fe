package manual

import (
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestReadmeExampleRunsAsItStands(t *testing.T) {
	t.Parallel()
	code := codeBlocks(t, "README.md", "go")[1]
	const addr = "127.0.0.1:6379"
	if !strings.Contains(code, addr) {
		t.Fatal("the example does not name " + addr + ", so it cannot be aimed at this test's server")
	}
	m := newModule(t, "example")
	m.write("main.go", strings.ReplaceAll(code, addr, testserver.Redis(t).Addr))
	if got, want := m.run("go", "run", "."), "loading\n999 <nil>\n999 <nil>\n1 <nil>"; got != want {
		t.Errorf("the example printed %q, want %q", got, want)
	}
}
