package durable

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/tagset"
)

// roleVariable turns this test binary into another process of a run. Its
// argument is then a setup, as JSON.
const roleVariable = "TAGEVICT_DURABLE_ROLE"

const (
	relayRole         = "relay"
	writerRole        = "writer"
	purgingWriterRole = "purging writer"
)

const (
	// The writers change the hot items, and only the faults the rest, so no later change
	// hides a purge that a fault has lost.
	hotItems = 200
	items    = hotItems + 10

	writers = 4
)

var silent = slog.New(slog.DiscardHandler)

func TestMain(m *testing.M) {
	role := os.Getenv(roleVariable)
	if role == "" {
		os.Exit(m.Run())
	}
	if err := childMain(role, os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, role+":", err)
		os.Exit(1)
	}
}

func tagOf(item int) string { return "item:" + strconv.Itoa(item) }

// setup is what the processes of a run have to know.
type setup struct {
	DatabaseURL, RedisAddr, CDNURL string
	KeepAfterRollback              bool
	Seed                           uint64
}

// open returns what every process of a run works with.
func (s setup) open(ctx context.Context) (*pgxpool.Pool, *tagset.Store, func(), error) {
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{s.RedisAddr}, DisableCache: true})
	if err != nil {
		return nil, nil, nil, err
	}
	store, err := tagset.New(ctx, client, tagset.Options{Logger: silent, Timeout: 30 * time.Second, KeepAfterRollback: s.KeepAfterRollback})
	if err != nil {
		return nil, nil, nil, err
	}
	pool, err := pgxpool.New(ctx, s.DatabaseURL)
	return pool, store, func() { pool.Close(); _ = store.Close(); client.Close() }, err
}

// childMain works until its standard input ends.
func childMain(role, setupJSON string) error {
	var s setup
	if err := json.Unmarshal([]byte(setupJSON), &s); err != nil {
		return err
	}
	pool, store, closeAll, err := s.open(context.Background())
	if err != nil {
		return err
	}
	defer closeAll()
	running, stop := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	if role == relayRole {
		purger, err := purge.New(purge.Options{Stages: []purge.Stage{{{Target: store}}, {{Target: cdnTarget(s.CDNURL)}}}, Logger: silent})
		if err != nil {
			return err
		}
		relay, err := outbox.NewRelay(pool, outbox.Options{Target: purger, Logger: silent})
		if err != nil {
			return err
		}
		defer relay.Close()
	} else {
		for i := range uint64(writers) {
			rng := rand.New(rand.NewPCG(s.Seed, i))
			wg.Go(func() {
				for running.Err() == nil {
					if tags, err := commit(pool, rng); err != nil {
						time.Sleep(10 * time.Millisecond)
					} else if role == purgingWriterRole {
						_, _ = store.Purge(context.Background(), tags...)
					}
				}
			})
		}
	}
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

// commit makes one change, which adds 1 to the sum of the column commits, and
// returns its tags. Some are slow, so that commits come out of order.
func commit(pool *pgxpool.Pool, rng *rand.Rand) (tags []string, err error) {
	first := rng.IntN(hotItems)
	last, pause := first, ""
	switch dice := rng.IntN(1000); {
	case dice < 2:
		first, last = 0, hotItems-1 // more than the relay takes as a fresh change
	case dice < 50:
		last = min(first+3, hotItems-1)
	case dice < 100:
		pause = "select pg_sleep(0.01);"
	}
	for item := first; item <= last; item++ {
		tags = append(tags, tagOf(item))
	}
	// Locking in order avoids deadlocks. The statements are one transaction.
	_, err = pool.Exec(context.Background(), fmt.Sprintf(`
		update items set version = version + 1, commits = commits + (id = %d)::int
		where id in (select id from items where id between %[1]d and %d order by id for update); %s`, first, last, pause))
	time.Sleep(time.Millisecond) // leaves the readers time to cache the row again
	return tags, err
}

// child is another process of this binary.
type child struct {
	cmd *exec.Cmd
	in  io.Closer
}

func (r *run) spawn(role string) *child {
	r.t.Helper()
	r.setup.Seed++
	setupJSON, err := json.Marshal(r.setup)
	r.must(err)
	cmd := exec.Command(os.Args[0], string(setupJSON))
	cmd.Env, cmd.Stderr = append(os.Environ(), roleVariable+"="+role, "GOMAXPROCS=1", "GORACE=atexit_sleep_ms=0"), os.Stderr
	testserver.DieWithParent(cmd)
	in, err := cmd.StdinPipe()
	r.must(err)
	r.must(cmd.Start())
	c := &child{cmd, in}
	r.t.Cleanup(c.kill)
	return c
}

func (c *child) kill() {
	if c.cmd.ProcessState == nil {
		_ = c.cmd.Process.Kill()
		_ = c.cmd.Wait()
	}
}

// finish lets the child end its calls and exit.
func (c *child) finish() error {
	_ = c.in.Close()
	return c.cmd.Wait()
}
