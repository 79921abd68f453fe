package fleet

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/spystore"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// memberVariable makes the test binary a member of a fleet. The member with the name
// readerName has a memory tier, and all others start a stampede.
const memberVariable = "TAGEVICT_TEST_MEMBER"

const callersEach = 250

func TestMain(m *testing.M) {
	if settings := os.Getenv(memberVariable); settings != "" {
		if err := runMember(settings); err != nil {
			fmt.Println(err)
		}
		return
	}
	testserver.VerifyNoLeaks(m)
}

func runMember(settings string) error {
	var s site
	var name, addr string
	var options tagevict.Options
	if _, err := fmt.Sscan(settings, &name, &addr, &s.kind, &s.namespace, &options.LeaseTTL); err != nil {
		return err
	}
	ctx := context.Background()
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{addr}, DisableCache: true})
	if err != nil {
		return err
	}
	s.timeout = time.Minute
	store, err := s.openStore(ctx, client)
	if err != nil {
		return err
	}
	if name == readerName {
		return runReader(ctx, store)
	}
	return runStampede(ctx, store, name, options)
}

// runStampede has many callers ask for one key, and prints what happens: "asked"
// when all have missed and a lease request has been answered, "loading" for
// each load, and at last how many got which value. A load gives the process's
// name once stdin is closed.
func runStampede(ctx context.Context, store redisStore, name string, options tagevict.Options) error {
	var missed, finished sync.WaitGroup
	missed.Add(callersEach)
	watched := spystore.New(store)
	watched.On("after read", func(context.Context) error { missed.Done(); return nil })
	watched.On("after acquire", func(context.Context) error {
		watched.On("after acquire", nil)
		missed.Wait()
		_, err := fmt.Println("asked")
		return err
	})
	c, err := tagevict.New[string](watched, options)
	if err != nil {
		return err
	}
	results := make([]string, callersEach)
	for i := range results {
		finished.Go(func() {
			value, err := c.GetOrLoad(ctx, "k", func(context.Context, *tagevict.Fill) (string, error) {
				fmt.Println("loading")
				_, err := io.Copy(io.Discard, os.Stdin)
				return name, err
			})
			results[i] = fmt.Sprint(value, " ", err)
		})
	}
	finished.Wait()
	counts := map[string]int{}
	for _, result := range results {
		counts[result]++
	}
	_, err = fmt.Println(counts)
	return err
}

type member struct {
	*exec.Cmd
	stdin io.WriteCloser
	lines *bufio.Scanner
}

func (s site) member(name string, leaseTTL time.Duration) member {
	ctx, cancel := context.WithTimeout(s.Context(), 2*time.Minute)
	cmd := exec.CommandContext(ctx, os.Args[0])
	cmd.Env = append(os.Environ(), fmt.Sprintf("%s=%s %s %s %s %d", memberVariable, name, s.server.Addr, s.kind, s.namespace, leaseTTL))
	cmd.Stderr = os.Stderr
	testserver.DieWithParent(cmd)
	stdin, err := cmd.StdinPipe()
	check(s, err)
	stdout, err := cmd.StdoutPipe()
	check(s, err)
	check(s, cmd.Start())
	s.Cleanup(func() {
		cancel()
		_ = cmd.Wait()
	})
	return member{cmd, stdin, bufio.NewScanner(stdout)}
}

func (m member) next() string {
	m.lines.Scan()
	return m.lines.Text()
}

func everyoneGot(value string) string { return fmt.Sprintf("map[%s <nil>:%d]", value, callersEach) }

func thousandCallersLoadOnce(s site) {
	var fleet []member
	for i := range 1000 / callersEach {
		fleet = append(fleet, s.member(fmt.Sprint("p", i), time.Minute))
	}
	oneLoads(s, fleet)
}

// oneLoads lets loaders finish once every caller is under way.
func oneLoads(s site, fleet []member) {
	for _, m := range fleet {
		equal(s, "line", m.next(), "asked")
	}
	for _, m := range fleet {
		m.stdin.Close()
	}
	var loaders, results []string
	for i, m := range fleet {
		line := m.next()
		for ; line == "loading"; line = m.next() {
			loaders = append(loaders, fmt.Sprint("p", i))
		}
		results = append(results, line)
	}
	equal(s, "loads", len(loaders), 1)
	for _, result := range results {
		equal(s, "results", result, everyoneGot(loaders[0]))
	}
}

func deadHolderIsReplaced(s site) {
	holder := s.member("holder", time.Second)
	equal(s, "line", holder.next(), "asked")
	equal(s, "line", holder.next(), "loading")
	fleet := []member{s.member("p0", time.Minute), s.member("p1", time.Minute)}
	check(s, holder.Process.Kill())
	oneLoads(s, fleet)
}
