package manual

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// TestTutorialWorksAsWritten pastes the page's commands into one shell, with no pause
// between them. A comment after a command is what it must print.
func TestTutorialWorksAsWritten(t *testing.T) {
	t.Parallel()
	if os.Getenv(testserver.BinaryVariable) != "" {
		t.Skip("the run on the default server covers this")
	}
	for _, program := range []string{"bash", "curl", "psql"} {
		if _, err := exec.LookPath(program); err != nil {
			testserver.Missing(t, program)
		}
	}
	const page = "docs/tutorial.md"

	// This stands in for the first block, with servers of the test's own.
	m := newModule(t, "prices")
	m.env = append(m.env, "PATH="+m.dir+":"+os.Getenv("PATH"), "no_proxy=127.0.0.1",
		"DATABASE_URL="+testserver.Postgres(t).Database(t), "REDIS_ADDR="+testserver.Redis(t).Addr,
		"LISTEN="+testserver.FreeAddr(), "RELAY="+testserver.FreeAddr())
	m.run("go", "build", "github.com/tagevict/tagevict/cmd/tagctl")

	for _, code := range append(codeBlocks(t, page, "go"), codeBlocks(t, page, "sql")...) {
		m.write(strings.Fields(code)[1], code)
	}
	script := strings.Join(codeBlocks(t, page, "sh")[1:], "")
	script = strings.ReplaceAll(script, "go mod tidy && ", "") // it would download
	output := m.run("bash", "-ec", "trap 'kill $(jobs -p)' EXIT\n"+script)

	rest := output
	for _, comment := range regexp.MustCompile(`(?m) # (.+)$`).FindAllStringSubmatch(script, -1) {
		var found bool
		if _, rest, found = strings.Cut(rest, comment[1]); !found {
			t.Fatalf("the commands do not print %s in its turn:\n%s", comment[1], output)
		}
	}
	if tag := ":products:id=42/cents"; strings.Count(output, tag) < 2 {
		t.Errorf("explain and inspect do not both show %s:\n%s", tag, output)
	}
}
