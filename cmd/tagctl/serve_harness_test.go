package main

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

const serveTestToken = "secret"

// liveOutput is the output of a process that is still running.
type liveOutput struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *liveOutput) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *liveOutput) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// daemon is a tagctl that runs until it gets a signal.
type daemon struct {
	t              *testing.T
	cmd            *exec.Cmd
	stdout, stderr liveOutput
	exited         chan struct{}
	url            string // of serve
}

func startDaemon(t *testing.T, cmd *exec.Cmd) *daemon {
	t.Helper()
	d := &daemon{t: t, cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &d.stdout, &d.stderr
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait()
		close(d.exited)
	}()
	t.Cleanup(func() {
		if d.stop(syscall.SIGKILL); t.Failed() {
			t.Logf("%q:\n%s%s", cmd.Args, &d.stdout, &d.stderr)
		}
	})
	return d
}

// stop returns the exit status.
func (d *daemon) stop(signal syscall.Signal) int {
	_ = d.cmd.Process.Signal(signal)
	<-d.exited
	return d.cmd.ProcessState.ExitCode()
}

func (d *daemon) await(output *liveOutput, text string) {
	d.t.Helper()
	testserver.Eventually(d.t, "tagctl prints "+text, func() bool {
		select {
		case <-d.exited:
			d.t.Fatalf("tagctl has exited with %v", d.cmd.ProcessState)
		default:
		}
		return strings.Contains(output.String(), text)
	})
}

// startServe returns a sidecar that is ready, on a free loopback port.
func startServe(t *testing.T, c *cli, token string, args ...string) *daemon {
	t.Helper()
	cmd := c.command(append([]string{"serve", "--json", "--listen", "0"}, args...)...)
	cmd.Env = append(cmd.Env, "TAGCTL_TOKEN="+token)
	d := startDaemon(t, cmd)
	d.await(&d.stdout, "\n")
	var ready serveJSON
	if err := json.Unmarshal([]byte(d.stdout.String()), &ready); err != nil || !strings.HasPrefix(ready.Listen, "127.0.0.1:") {
		t.Fatalf("%s: %v", &d.stdout, err)
	}
	d.url = "http://" + ready.Listen
	return d
}

func (d *daemon) request(method, path string, headers map[string]string, body string) (status int, answer string) {
	d.t.Helper()
	request, err := http.NewRequestWithContext(d.t.Context(), method, d.url+path, strings.NewReader(body))
	if err != nil {
		d.t.Fatal(err)
	}
	for name, value := range headers {
		request.Header.Set(name, value)
	}
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		d.t.Fatal(err)
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(text)
}

// expect posts body to the webhook, or GETs path if there is no body.
func (d *daemon) expect(path, body string, status int, part string) {
	d.t.Helper()
	method := http.MethodPost
	if body == "" {
		method = http.MethodGet
	}
	got, answer := d.request(method, path, map[string]string{"Authorization": "Bearer " + serveTestToken}, body)
	if got != status || !strings.Contains(answer, part) {
		d.t.Errorf("%s %s: got %d %s\nwant %d with %s", method, path, got, answer, status, part)
	}
}

// serviceCache is the cache of one service, whose keys are their own tags.
type serviceCache struct {
	*cli
	store *tagset.Store
	keys  []string
}

func newServiceCache(t *testing.T, server *testserver.Server, keys ...string) *serviceCache {
	t.Helper()
	s := &serviceCache{cli: newCLI(t, server.Addr), keys: keys}
	var err error
	if s.store, err = tagset.New(t.Context(), server.Client(t), tagset.Options{Namespace: s.namespace, Timeout: time.Minute}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.store.Close() })
	s.fill()
	return s
}

func (s *serviceCache) fill() {
	s.t.Helper()
	var entries []tagevict.Entry
	for _, key := range s.keys {
		entries = append(entries, tagevict.Entry{Key: key, Value: []byte("v"), Tags: []string{key}})
	}
	if err := s.store.SetMany(context.Background(), entries); err != nil {
		s.t.Fatal(err)
	}
}

// cached returns the keys that are left, in their first order.
func (s *serviceCache) cached() []string {
	s.t.Helper()
	values, err := s.store.GetMany(context.Background(), s.keys...)
	if err != nil {
		s.t.Fatal(err)
	}
	return slices.DeleteFunc(slices.Clone(s.keys), func(key string) bool { return values[key] == nil })
}

func (s *serviceCache) awaitOnly(keys ...string) {
	s.t.Helper()
	testserver.Eventually(s.t, s.namespace+" holds only "+strings.Join(keys, " "), func() bool { return slices.Equal(s.cached(), keys) })
}
