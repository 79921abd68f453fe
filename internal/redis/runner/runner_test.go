package runner_test

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/scripts"
)

func TestEveryScriptStatesItsContract(t *testing.T) {
	names, err := fs.Glob(scripts.FS, "*/*.lua")
	if err != nil || len(names) == 0 {
		t.Fatal("no scripts: ", err)
	}
	for _, name := range names {
		runner.Load(name) // panics on a missing include
		text, _ := fs.ReadFile(scripts.FS, name)
		header, _, _ := strings.Cut(strings.ToLower(string(text)), "\n\n")
		if !strings.Contains(name, "lib") && (!strings.Contains(header, "keys") || !strings.Contains(header, "reply")) {
			t.Errorf("the header of %s does not give its KEYS and reply", name)
		}
	}
}

func TestOnlyARepeatableCallIsSentAgain(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	direct := server.Client(t)
	for key, repeatable := range map[string]bool{"once": false, "twice": true} {
		view, proxy := server.Proxied(t)
		view.Option.PipelineMultiplex = -1 // a second connection could not finish its handshake
		run := runner.New(view.Client(t), time.Minute)
		proxy.DropReplies()
		result := make(chan error)
		go func() {
			_, err := run.Do(t.Context(), runner.Call{Command: "INCR", Keys: []string{key}, Repeatable: repeatable})
			result <- err
		}()
		testserver.Eventually(t, "the call has run", func() bool { return !testserver.Do(t, direct, "GET", key).IsNil() })
		links := proxy.Links()
		proxy.Heal()
		for _, link := range links {
			link.Kill()
		}
		err := <-result
		runs, _ := testserver.Do(t, direct, "GET", key).AsInt64()
		if repeatable && (err != nil || runs != 2) || !repeatable && (!errors.Is(err, tagevict.ErrUnavailable) || runs != 1) {
			t.Errorf("with Repeatable %v, the call ran %d times and returned %v", repeatable, runs, err)
		}
	}
}

func TestCancellingEndsACallToAStalledServer(t *testing.T) {
	t.Parallel()
	view, proxy := testserver.Redis(t).Proxied(t)
	view.Option.PipelineMultiplex, view.Option.ConnWriteTimeout = -1, time.Hour
	run := runner.New(view.Client(t), time.Hour)
	if _, err := run.Do(context.Background(), runner.Call{Command: "PING"}); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	proxy.DropReplies()
	proxy.OnRequest(func(*testserver.Link, []byte) { cancel() })
	if _, err := run.Do(ctx, runner.Call{Command: "GET", Keys: []string{"k"}}); !errors.Is(err, context.Canceled) {
		t.Errorf("Do() returned %v", err)
	}
	proxy.Kill()
}

func TestStepTimeoutIsNotTheCallersDeadline(t *testing.T) {
	t.Parallel()
	view, proxy := testserver.Redis(t).Proxied(t)
	view.Option.Dialer.Timeout = time.Hour // a step must not wait for a handshake either
	client := view.Client(t)
	proxy.Stall()
	get := runner.Call{Command: "GET", Keys: []string{"k"}, Repeatable: true}
	for _, ctx := range []context.Context{context.Background(), context.WithoutCancel(t.Context()), t.Context()} {
		if _, err := runner.New(client, 20*time.Millisecond).Do(ctx, get); !errors.Is(err, tagevict.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a step that timed out returned %v", err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if _, err := runner.New(client, time.Minute).Do(ctx, get); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, tagevict.ErrUnavailable) {
		t.Errorf("a caller that ran out of time got %v", err)
	}
	proxy.Heal()
}

func TestAStepThatEndsInANestedCallIsAnOutage(t *testing.T) {
	t.Parallel()
	err := runner.New(nil, time.Millisecond).Retry(t.Context(), func(step context.Context) error {
		<-step.Done()
		return runner.Final(step.Err())
	})
	if !errors.Is(err, tagevict.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}
