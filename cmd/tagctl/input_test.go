//go:build unix

package main

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func namedPipe(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "pipe")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestSIGTERMEndsTheWaitForInput(t *testing.T) {
	t.Parallel()
	for _, args := range [][]string{{"purge", "--from"}, {"manifest", "import"}} {
		path := namedPipe(t)
		var stderr strings.Builder
		cmd := newCLI(t, "unix://"+path+".unused").command(append(args, path)...)
		cmd.Stderr = &stderr
		mustStart(t, cmd)
		writer, err := os.OpenFile(path, os.O_WRONLY, 0) // returns once tagctl has opened the other end
		if err != nil {
			t.Fatal(err)
		}
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_, _ = cmd.Wait(), writer.Close()
		if status := cmd.ProcessState.ExitCode(); status != statusFailed {
			t.Errorf("%s: status %d: %s", args, status, &stderr)
		}
	}
}

func TestTheWaitForAPipesWriterEndsWithTheContext(t *testing.T) {
	t.Parallel()
	path := namedPipe(t)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := new(app).openBytes(ctx, path); err == nil {
		t.Error("a pipe without a writer was opened")
	}
	if writer, err := os.OpenFile(path, os.O_RDWR, 0); err == nil { // frees the abandoned call
		t.Cleanup(func() { _ = writer.Close() })
	}
}

// serve purges through the stores, which write the history themselves.
func TestAStoreOfTagctlsNamesItsUserInTheHistory(t *testing.T) {
	t.Parallel()
	c := newCLI(t, redisKind.shared(t).Addr)
	c.run("set", "k", "v", "--tag", "t")
	a := newApp(nil, io.Discard, io.Discard, func(name string) string { return map[string]string{"TAGCTL_ACTOR": "ann@desk"}[name] })
	a.options.URL, a.namespace, a.timeout = c.url, c.namespace, time.Minute
	store, err := a.openStore(t.Context(), engine.Config{})
	if err != nil {
		t.Fatal(err)
	}
	defer a.client.Close()
	defer store.Close()
	if _, err := store.Purge(t.Context(), "t"); err != nil {
		t.Fatal(err)
	}
	testserver.Eventually(t, "the history names the user", func() bool {
		return strings.Contains(c.run("history", "--json"), `"by":"ann@desk"`)
	})
}
