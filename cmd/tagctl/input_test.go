//go:build unix

package main

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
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
	if _, err := new(app).openInput(ctx, path); err == nil {
		t.Error("a pipe without a writer was opened")
	}
	if writer, err := os.OpenFile(path, os.O_RDWR, 0); err == nil { // frees the abandoned call
		t.Cleanup(func() { _ = writer.Close() })
	}
}
