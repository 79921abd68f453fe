package testserver

import (
	_ "embed"
	"encoding/binary"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"
)

//go:embed testdata/clock.c
var clockSource string

// Clock is the wall clock of one server.
type Clock struct{ file *os.File }

// ShiftableClock restarts the server, which loses its data and its role, with a
// clock that the test can move. It needs Linux and a C compiler.
func (p *Process) ShiftableClock(t testing.TB) *Clock {
	t.Helper()
	if _, err := exec.LookPath("cc"); err != nil || runtime.GOOS != "linux" {
		Missing(t, "a C compiler for Linux")
	}
	library := filepath.Join(p.Dir, "clock.so")
	compile := exec.Command("cc", "-shared", "-fPIC", "-o", library, "-x", "c", "-")
	compile.Stdin = strings.NewReader(clockSource)
	if output, err := compile.CombinedOutput(); err != nil {
		t.Fatalf("compile the clock: %v\n%s", err, output)
	}
	file, err := os.Create(filepath.Join(p.Dir, "clock"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { file.Close() })
	clock := &Clock{file}
	clock.Set(t, 0)
	p.Kill()
	p.env = []string{"LD_PRELOAD=" + library, "TAGEVICT_CLOCK_FILE=" + file.Name()}
	if err := p.Start(); err != nil {
		t.Fatal(err)
	}
	return clock
}

// Set puts the clock so far ahead of the real one, or behind it. Valkey reads its
// clock only now and then, so its TIME may take a moment to follow.
func (c *Clock) Set(t testing.TB, shift time.Duration) {
	t.Helper()
	if _, err := c.file.WriteAt(binary.NativeEndian.AppendUint64(nil, uint64(shift.Microseconds())), 0); err != nil {
		t.Fatal(err)
	}
}
