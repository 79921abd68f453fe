package compat

import (
	"errors"
	"io"
	"net"
	"net/rpc"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/compat/peer"
	"github.com/tagevict/tagevict/internal/testing/manual"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// release is a released commit, with package peer built against it.
type release struct{ dir, program string }

func build(t *testing.T, commit string) release {
	t.Helper()
	if exec.Command("git", "cat-file", "-e", commit+"^{commit}").Run() != nil {
		t.Skipf("this checkout lacks the released commit %s", commit)
	}
	dir := t.TempDir()
	run := func(in string, words ...string) {
		cmd := exec.Command(words[0], words[1:]...)
		cmd.Dir = in
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%q: %v\n%s", words, err, output)
		}
	}
	run(manual.Root(t), "git", "archive", "--output", filepath.Join(dir, "source.tar"), commit)
	run(dir, "tar", "-xf", "source.tar")
	err := errors.Join(os.CopyFS(filepath.Join(dir, "peer"), os.DirFS("peer")), os.CopyFS(filepath.Join(dir, "serve"), os.DirFS("testdata")))
	if err != nil {
		t.Fatal(err)
	}
	run(dir, "go", "build", "-buildvcs=false", "-o", "program", "./serve")
	return release{dir, filepath.Join(dir, "program")}
}

// rule returns the ACL rule that the release documents for its stores.
func (r release) rule(t *testing.T) []string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(r.dir, "docs", "operations.md"))
	_, rule, found := strings.Cut(string(text), "ACL SETUSER shop ")
	if err != nil || !found {
		t.Fatalf("the release documents no ACL rule: %v", err)
	}
	rule, _, _ = strings.Cut(rule, "```")
	return strings.Fields(strings.NewReplacer("'", "", `\`, "").Replace(rule))
}

// process is a peer of either age.
type process struct {
	name string
	*rpc.Client
}

func (r release) start(t *testing.T) process {
	t.Helper()
	cmd := exec.Command(r.program)
	cmd.Stderr = os.Stderr
	testserver.DieWithParent(cmd)
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr, cmd.Start()); err != nil {
		t.Fatal(err)
	}
	client := rpc.NewClient(struct {
		io.Reader
		io.WriteCloser
	}{out, in})
	t.Cleanup(func() {
		if err := errors.Join(client.Close(), cmd.Wait()); err != nil {
			t.Error(err)
		}
	})
	return process{"the release", client}
}

func startToday(t *testing.T) process {
	near, far := net.Pipe()
	client, done := rpc.NewClient(near), make(chan error)
	go func() { done <- peer.Serve(far) }()
	t.Cleanup(func() {
		if err := errors.Join(client.Close(), <-done); err != nil {
			t.Error(err)
		}
	})
	return process{"today's code", client}
}

func (p process) call(t *testing.T, method string, req peer.Request) (reply peer.Reply) {
	t.Helper()
	if err := p.Call("Peer."+method, req, &reply); err != nil {
		t.Fatalf("%s in %s: %v", method, p.name, err)
	}
	return reply
}
