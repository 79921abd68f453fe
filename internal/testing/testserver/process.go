package testserver

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// Process is a real server that this process started.
type Process struct {
	Addr string // 127.0.0.1:port
	Dir  string // holds its log, its data and its cluster state

	binary string
	args   []string
	env    []string // besides this process's
	ready  string   // what it logs once it serves, in lower case

	cmd    *exec.Cmd
	exited chan struct{}
}

// launch runs a program until the test ends. configure gives it its address and arguments.
func launch(t testing.TB, program, ready string, configure func(*Process)) *Process {
	t.Helper()
	binary, err := exec.LookPath(program)
	if err != nil {
		if binary, err = exec.LookPath("/usr/sbin/" + program); err != nil {
			Missing(t, program)
		}
	}
	// The path of t.TempDir is too long for a unix socket.
	dir, err := os.MkdirTemp("", "tagevict-")
	if err != nil {
		t.Fatal(err)
	}
	p := &Process{Dir: dir, binary: binary, ready: ready}
	t.Cleanup(func() {
		p.Kill()
		_ = os.RemoveAll(dir)
	})
	// A program other than our tests may take a port before the server binds it.
	for range 5 {
		if configure(p); p.Start() == nil {
			return p
		}
	}
	t.Fatalf("%s did not start: %s", program, p.log())
	return nil
}

// Start starts a stopped server again, on the same port and with the data that
// it saved. Readiness is read from its own log, so that a stranger on the port
// is never taken for it.
func (p *Process) Start() error {
	log, err := os.Create(filepath.Join(p.Dir, "log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd, exited := exec.Command(p.binary, p.args...), make(chan struct{})
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.Env = p.Dir, log, log, append(os.Environ(), p.env...)
	DieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		return err
	}
	p.cmd, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	defer time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() }).Stop()
	for !strings.Contains(strings.ToLower(p.log()), p.ready) {
		select {
		case <-exited:
			return fmt.Errorf("%s did not become ready: %s", p.binary, p.log())
		case <-time.After(2 * time.Millisecond):
		}
	}
	return nil
}

func (p *Process) log() string {
	text, _ := os.ReadFile(filepath.Join(p.Dir, "log"))
	return string(text)
}

// Signal sends the server a signal.
func (p *Process) Signal(signal os.Signal) error { return p.cmd.Process.Signal(signal) }

// Kill stops the server at once and waits for it. It keeps only the data that
// it has saved.
func (p *Process) Kill() {
	if p.cmd != nil {
		_ = p.cmd.Process.Kill()
		<-p.exited
	}
}

// writeFile writes a file in dir, and returns its path.
func writeFile(t testing.TB, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
