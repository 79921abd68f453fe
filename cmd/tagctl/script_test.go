package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/rueidis"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// TestScripts runs testdata/tagctl/*.txtar on each kind of server, or on those
// that a line such as "# servers: redis cluster" names.
//
// A script gets the shared server in $TAGCTL_URL and $ADDR, a fresh namespace in
// $TAGCTL_NAMESPACE and $NS, the conditions [miniredis], [redis] and [cluster],
// and the commands of scriptCommands.
func TestScripts(t *testing.T) {
	t.Parallel()
	files, err := filepath.Glob("../../testdata/tagctl/*.txtar")
	if err != nil || len(files) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, kind := range serverKinds {
		t.Run(kind.name, func(t *testing.T) {
			t.Parallel()
			testscript.Run(t, testscript.Params{
				Files: slices.DeleteFunc(slices.Clone(files), func(file string) bool { return !runsOn(t, file, kind) }),
				Cmds:  scriptCommands,
				Setup: func(env *testscript.Env) error {
					state := &scriptState{t: env.T().(testing.TB), kind: kind}
					state.use(kind.shared(state.t), testserver.Namespace(), env.Setenv)
					env.Values[scriptState{}] = state
					return nil
				},
				Condition: func(name string) (bool, error) {
					if !knownKind(name) {
						return false, fmt.Errorf("unknown condition %q", name)
					}
					return name == kind.name, nil
				},
			})
		})
	}
}

func knownKind(name string) bool {
	return slices.ContainsFunc(serverKinds, func(k *serverKind) bool { return k.name == name })
}

var serversLine = regexp.MustCompile(`(?m)^# servers: (.*)$`)

func runsOn(t *testing.T, file string, kind *serverKind) bool {
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	match := serversLine.FindSubmatch(text)
	if match == nil {
		return true
	}
	names := strings.Fields(string(match[1]))
	if len(names) == 0 || slices.ContainsFunc(names, func(name string) bool { return !knownKind(name) }) {
		t.Fatalf("%s names unknown servers: %q", file, names)
	}
	return slices.Contains(names, kind.name)
}

// scriptState is the server that one script runs on.
type scriptState struct {
	t      testing.TB
	kind   *serverKind
	server *testserver.Server
	client rueidis.Client
}

func stateOf(ts *testscript.TestScript) *scriptState { return ts.Value(scriptState{}).(*scriptState) }

func (s *scriptState) use(server *testserver.Server, namespace string, setenv func(name, value string)) {
	s.server, s.client = server, nil
	for _, pair := range append(childEnvironment(server.Addr, namespace), "ADDR="+server.Addr, "NS="+namespace) {
		name, value, _ := strings.Cut(pair, "=")
		setenv(name, value)
	}
}

func (s *scriptState) connect() rueidis.Client {
	if s.client == nil {
		s.client = s.server.Client(s.t)
	}
	return s.client
}

// scriptCommands can be added to from a test file's init.
var scriptCommands = map[string]func(ts *testscript.TestScript, neg bool, args []string){
	// status N PROGRAM ARG...: run a program that must exit with status N.
	"status": func(ts *testscript.TestScript, neg bool, args []string) {
		if neg || len(args) < 2 {
			ts.Fatalf("usage: status N PROGRAM ARG...")
		}
		status := 0
		var exit *exec.ExitError
		if err := ts.Exec(args[1], args[2:]...); errors.As(err, &exit) {
			status = exit.ExitCode()
		} else {
			ts.Check(err)
		}
		if strconv.Itoa(status) != args[0] {
			ts.Fatalf("exit status %d, want %s", status, args[0])
		}
	},

	// server [ARG...]: go on with an empty server of the script's own, of the
	// same kind. The arguments go to a real server's command line.
	"server": func(ts *testscript.TestScript, _ bool, args []string) {
		state := stateOf(ts)
		state.use(state.kind.start(state.t, args...), ts.Getenv("NS"), ts.Setenv)
	},

	// [!] redis WORD...: run a command and print its reply, an element a line.
	// On a Cluster the second word chooses the node.
	"redis": func(ts *testscript.TestScript, neg bool, args []string) {
		client, split := stateOf(ts).connect(), min(2, len(args))
		command := client.B().Arbitrary(args[0]).Keys(args[1:split]...).Args(args[split:]...).Build()
		reply, err := client.Do(context.Background(), command).ToAny()
		if rueidis.IsRedisNil(err) {
			reply, err = "(nil)", nil
		}
		if (err != nil) != neg {
			ts.Fatalf("reply %v, error %v", reply, err)
		}
		elements, ok := reply.([]any)
		if !ok {
			elements = []any{reply}
		}
		fmt.Fprint(ts.Stdout()) // an empty reply replaces the last output too
		for _, element := range elements {
			fmt.Fprintln(ts.Stdout(), element)
		}
	},

	// crash: kill a script's own single server, and start it from its last SAVE.
	"crash": func(ts *testscript.TestScript, _ bool, _ []string) {
		state := stateOf(ts)
		state.server.Nodes[0].Kill()
		ts.Check(state.server.Nodes[0].Start())
		state.client = nil
	},

	// rediskeys PATTERN: print the matching keys of all nodes, sorted.
	"rediskeys": func(ts *testscript.TestScript, _ bool, args []string) {
		var keys []string
		for _, node := range stateOf(ts).connect().Nodes() {
			found, err := node.Do(context.Background(), node.B().Keys().Pattern(args[0]).Build()).AsStrSlice()
			ts.Check(err)
			keys = append(keys, found...)
		}
		printSorted(ts, keys)
	},

	// sorted: sort the lines of the last output.
	"sorted": func(ts *testscript.TestScript, _ bool, _ []string) {
		printSorted(ts, strings.FieldsFunc(ts.ReadFile("stdout"), func(r rune) bool { return r == '\n' }))
	},

	// bytes FILE TEXT: write TEXT, with Go's escapes such as \xff, to FILE.
	"bytes": func(ts *testscript.TestScript, _ bool, args []string) {
		ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(unescape(ts, args[1])), 0o600))
	},

	// envbytes NAME TEXT: the same into a variable.
	"envbytes": func(ts *testscript.TestScript, _ bool, args []string) { ts.Setenv(args[0], unescape(ts, args[1])) },
}

func printSorted(ts *testscript.TestScript, lines []string) {
	out := ts.Stdout()
	slices.Sort(lines)
	for _, line := range lines {
		fmt.Fprintln(out, line)
	}
}

func unescape(ts *testscript.TestScript, text string) string {
	text, err := strconv.Unquote(`"` + strings.ReplaceAll(text, `"`, `\"`) + `"`)
	ts.Check(err)
	return text
}
