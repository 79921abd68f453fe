package testserver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// BinaryVariable names the environment variable that selects the server binary.
const BinaryVariable = "TAGEVICT_REDIS_SERVER"

// Binary returns the path of the server binary.
func Binary() (string, error) {
	name := os.Getenv(BinaryVariable)
	if name == "" {
		name = "redis-server"
	}
	return exec.LookPath(name)
}

// Process is a real server that this process started.
type Process struct {
	Addr string // 127.0.0.1:port
	Dir  string // holds its log, its data and its cluster state

	args   []string
	env    []string // besides this process's
	cmd    *exec.Cmd
	exited chan struct{}
}

// Launch starts a server on a free loopback port. args are added to its command
// line, such as "--maxmemory", "24mb". The caller must Close it.
func Launch(args ...string) (*Process, error) {
	var err error
	// A program other than our tests may take a port before the server binds it.
	for range 5 {
		p := &Process{}
		if p.Dir, err = os.MkdirTemp("", "tagevict-redis-"); err != nil {
			return nil, err
		}
		port := strconv.Itoa(FreePort())
		p.Addr = net.JoinHostPort("127.0.0.1", port)
		p.args = append([]string{
			"--bind", "127.0.0.1", "--port", port, "--cluster-port", strconv.Itoa(FreePort()),
			"--dir", p.Dir, "--logfile", "log", "--save", "", "--repl-diskless-sync-delay", "0",
		}, args...)
		if err = p.Start(); err == nil {
			return p, nil
		}
		p.Close()
	}
	return nil, err
}

// Start starts a stopped server again, on the same port and with the data that
// it saved. Readiness is read from its own log, so that a stranger on the port
// is never taken for it.
func (p *Process) Start() error {
	binary, err := Binary()
	if err != nil {
		return err
	}
	logFile := filepath.Join(p.Dir, "log")
	_ = os.Remove(logFile)
	cmd, exited := exec.Command(binary, p.args...), make(chan struct{})
	var output strings.Builder
	cmd.Stdout, cmd.Stderr, cmd.Env = &output, &output, append(os.Environ(), p.env...)
	DieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		return err
	}
	p.cmd, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	for {
		log, _ := os.ReadFile(logFile)
		if strings.Contains(strings.ToLower(string(log)), "ready to accept connections") {
			return nil
		}
		select {
		case <-exited:
			return fmt.Errorf("%s exited: %s%s", binary, output.String(), log)
		case <-ctx.Done():
			return errors.New(binary + " did not become ready")
		case <-time.After(2 * time.Millisecond):
		}
	}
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

// Close kills the server and removes its files.
func (p *Process) Close() {
	p.Kill()
	_ = os.RemoveAll(p.Dir)
}
