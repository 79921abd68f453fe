//go:build unix

package history_test

import (
	"context"
	"crypto/tls"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/testing/history"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// planVariable turns this test binary into one more process of a run.
const planVariable = "TAGEVICT_HISTORY_PLAN"

func TestMain(m *testing.M) {
	text := os.Getenv(planVariable)
	if text == "" {
		os.Exit(m.Run())
	}
	if err := childMain(text); err != nil {
		fmt.Fprintln(os.Stderr, "child process:", err)
		os.Exit(1)
	}
}

// plan is all that a process needs to take part in a run.
type plan struct {
	Process  int
	Dir      string // of the model databases
	Subjects []subject
	Workload history.Workload
	Timeout  time.Duration

	// PrimaryStays says that there is no failover, so a purge that only lacks
	// its replicas' confirmation has taken effect.
	PrimaryStays bool

	Addrs    []string          // none if there is no server
	Sentinel bool              // Addrs are a Sentinel's
	Routes   map[string]string // from a node's address to its proxy's

	// PurgeOnly, if set, is a tag to purge instead of running the workload.
	PurgeOnly string
}

func (p plan) connect() (rueidis.Client, error) {
	option := rueidis.ClientOption{
		InitAddress: p.Addrs, DisableCache: true, ReadBufferEachConn: 16 << 10, WriteBufferEachConn: 16 << 10, RingScaleEachConn: 7,
	}
	if p.Sentinel {
		option.Sentinel = rueidis.SentinelOption{
			MasterSet: testserver.MasterSet, Username: testserver.SentinelUser, Password: testserver.SentinelPassword,
		}
	}
	if p.Routes != nil {
		option.DialCtxFn = func(ctx context.Context, addr string, dialer *net.Dialer, _ *tls.Config) (net.Conn, error) {
			return dialer.DialContext(ctx, "tcp", p.Routes[addr])
		}
	}
	return rueidis.NewClient(option)
}

// process is one process's share of a run: an instance of each subject.
type process struct {
	plan
	client    rueidis.Client
	instances []*instance
}

func openProcess(ctx context.Context, plan plan) (p *process, err error) {
	p = &process{plan: plan}
	if len(plan.Addrs) > 0 {
		// On a busy machine, the handshake can outlast the dialer's timeout.
		within(patience, func() bool {
			p.client, err = plan.connect()
			return !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, os.ErrDeadlineExceeded)
		})
		if err != nil {
			return nil, err
		}
	}
	for _, s := range plan.Subjects {
		in, err := s.open(ctx, p.client, plan.Timeout)
		if err == nil {
			p.instances = append(p.instances, in)
			in.Process = plan.Process
			if plan.PrimaryStays {
				in.Applied = func(err error) bool { return errors.Is(err, runner.ErrUnconfirmed) }
			}
			in.Database, err = history.OpenDatabase(filepath.Join(plan.Dir, s.String()))
		}
		if err != nil {
			p.close()
			return nil, fmt.Errorf("open %v: %w", s, err)
		}
	}
	return p, nil
}

func (p *process) close() {
	for _, in := range p.instances {
		in.close()
		if in.Database != nil {
			in.Database.Close()
		}
	}
	if p.client != nil {
		p.client.Close()
	}
}

// record is what one process saw of one subject.
type record struct {
	Ops        []history.Op
	Surprises  []string
	MemoryHits int
}

// work runs the clients until stop is closed.
func (p *process) work(ctx context.Context, stop <-chan struct{}) {
	var wg sync.WaitGroup
	for _, in := range p.instances {
		workload := p.Workload
		workload.Basic = in.Store == recipe
		// A Clear could wipe out the evidence against a flawed subject.
		workload.NoClear = workload.NoClear || in.Flaw != ""
		wg.Go(func() { workload.Run(ctx, &in.Recorder, stop) })
	}
	wg.Wait()
}

// records returns what has happened to each subject since the last call.
func (p *process) records() []record {
	records := make([]record, len(p.instances))
	for i, in := range p.instances {
		records[i].Ops, records[i].Surprises = in.Drain()
		records[i].MemoryHits = in.memoryHits(context.Background()) - in.reportedHits
		in.reportedHits += records[i].MemoryHits
	}
	return records
}

// childMain works until its standard input ends. It prints its records then, and for
// each byte of input.
func childMain(text string) error {
	var plan plan
	if err := json.Unmarshal([]byte(text), &plan); err != nil {
		return err
	}
	ctx := context.Background()
	p, err := openProcess(ctx, plan)
	if err != nil {
		return err
	}
	defer p.close()
	out := gob.NewEncoder(os.Stdout)
	if err := out.Encode("ready"); err != nil {
		return err
	}
	stop := make(chan struct{})
	go func() {
		defer close(stop)
		for request := make([]byte, 1); ; {
			if _, err := os.Stdin.Read(request); err != nil || out.Encode(p.records()) != nil {
				return
			}
		}
	}()
	if plan.PurgeOnly != "" {
		<-stop
		return p.instances[0].Purge(ctx, plan.PurgeOnly)
	}
	p.work(ctx, stop)
	return out.Encode(p.records())
}

// child is another process of this binary.
type child struct {
	cmd *exec.Cmd
	in  io.WriteCloser
	out *gob.Decoder
}

// spawn returns once the child has opened its subjects.
func spawn(t *testing.T, plan plan) *child {
	t.Helper()
	text, err := json.Marshal(plan)
	binary, binaryErr := os.Executable()
	cmd := exec.Command(binary)
	// One thread wastes less time in the scheduler, and the race detector would
	// sleep for a second at each exit.
	cmd.Env = append(os.Environ(), planVariable+"="+string(text), "GOMAXPROCS=1", "GORACE=atexit_sleep_ms=0")
	cmd.Stderr = os.Stderr
	testserver.DieWithParent(cmd)
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(err, binaryErr, inErr, outErr); err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	c := &child{cmd, in, gob.NewDecoder(out)}
	t.Cleanup(c.kill)
	if err := c.out.Decode(new(string)); err != nil {
		t.Fatalf("process %d did not start: %v", plan.Process, err)
	}
	return c
}

func (c *child) kill() {
	if c.cmd.ProcessState == nil {
		_ = c.cmd.Process.Kill()
		_ = c.cmd.Wait()
	}
}

// records returns what has happened to each subject since the last call. If the child's
// input has been closed, it waits for the calls that are under way.
func (c *child) records(t *testing.T) (records []record) {
	t.Helper()
	_, closed := c.in.Write([]byte{0})
	err := c.out.Decode(&records)
	if closed != nil {
		err = errors.Join(err, c.cmd.Wait())
	}
	if err != nil {
		t.Fatalf("a child process has failed: %v", err)
	}
	return records
}
