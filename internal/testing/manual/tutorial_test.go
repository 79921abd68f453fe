package manual

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestTutorialWorksAsWritten(t *testing.T) {
	t.Parallel()
	if os.Getenv(testserver.BinaryVariable) != "" {
		t.Skip("the run on the default server covers this")
	}
	const page = "docs/tutorial.md"
	m := newModule(t, "prices")
	for _, code := range codeBlocks(t, page, "go") {
		m.write(strings.Fields(code)[1], code)
	}
	m.write("rules.json", codeBlocks(t, page, "json")[0])
	m.run("go", "test", "-vet=off")
	m.run("go", "build")
	m.run("go", "build", "github.com/tagevict/tagevict/cmd/tagctl")

	redis, database := testserver.Redis(t).Addr, testserver.Postgres(t).Database(t)
	listen := fmt.Sprint("127.0.0.1:", testserver.FreePort())
	m.env = append(m.env, "DATABASE_URL="+database, "REDIS_ADDR="+redis, "LISTEN="+listen, "TAGCTL_URL="+redis, "TAGCTL_NAMESPACE=prices")
	testserver.SQL(t, database, codeBlocks(t, page, "sql")[0])
	m.start("./prices")
	call := func(method, path string) string {
		req, _ := http.NewRequestWithContext(t.Context(), method, "http://"+listen+path, nil)
		response, err := http.DefaultClient.Do(req)
		if err != nil {
			return err.Error()
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return strings.TrimSpace(string(body))
	}
	shows := func(cents int) bool {
		return call("GET", "/products/42") == fmt.Sprintf(`{"ID":42,"Category":7,"Cents":%d}`, cents)
	}
	testserver.Eventually(t, "the service answers", func() bool { return shows(999) })
	if call("PUT", "/products/42/cents/799"); !shows(799) {
		t.Fatal("the service does not show its own change")
	}
	if testserver.SQL(t, database, "update products set cents = 500"); !shows(799) {
		t.Fatal("the price was not cached")
	}

	// Each of the page's tagctl commands, in order. Only the relay's port differs.
	output := ""
	for line := range strings.Lines(strings.Join(codeBlocks(t, page, "sh"), "")) {
		line = strings.Replace(line, "127.0.0.1:8081", fmt.Sprint("127.0.0.1:", testserver.FreePort()), 1)
		if !strings.HasPrefix(line, "tagctl ") {
			continue
		}
		if command, background := strings.CutSuffix(line, "&\n"); background {
			m.start("sh", "-c", "exec ./"+command)
			testserver.SQL(t, database, "update products set cents = 450")
			testserver.Eventually(t, "the relay has purged the change", func() bool { return shows(450) })
		} else {
			output += m.run("sh", "-c", "./"+line)
		}
	}
	for _, want := range []string{"category:7", "autumn sale"} {
		if !strings.Contains(output, want) {
			t.Errorf("tagctl's output lacks %q:\n%s", want, output)
		}
	}
}
