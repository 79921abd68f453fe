//go:build unix

package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func mustStart(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
}

// interrupt sends Ctrl-C's signal and returns the exit status.
func interrupt(t *testing.T, cmd *exec.Cmd) int {
	t.Helper()
	if err := cmd.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	_ = cmd.Wait()
	return cmd.ProcessState.ExitCode()
}

func TestAnInterruptedPurgeSaysHowFarItGotAndCanBeRepeated(t *testing.T) {
	t.Parallel()
	const entries = 10_000
	server := redisKind.shared(t)
	c := newCLI(t, server.Addr)
	c.pipe(entryLines(entries, "v"), "load", "-")

	// The server falls silent in the middle of the purge.
	proxy, stalled := testserver.NewProxy(t, server.Addr), make(chan struct{})
	var steps atomic.Int32
	proxy.OnRequest(func(link *testserver.Link, data []byte) {
		if bytes.Contains(data, []byte("\r\nhard\r\n")) && steps.Add(1) == 4 {
			link.HalfOpen()
			close(stalled)
		}
	})
	var stderr strings.Builder
	cmd := c.command("purge", "all", "--url", proxy.Addr, "--timeout", "1h")
	cmd.Stderr = &stderr
	mustStart(t, cmd)
	testserver.Eventually(t, "the purge is half-way", func() bool { return steps.Load() >= 4 })
	<-stalled
	status := interrupt(t, cmd)
	match := regexp.MustCompile(`interrupted; (\d+) entries confirmed removed, and it is safe to repeat`).FindStringSubmatch(stderr.String())
	if status != statusFailed || match == nil {
		t.Fatalf("status %d: %s", status, stderr.String())
	}
	first, _ := strconv.Atoi(match[1])
	if second := c.purge("all"); first == 0 || second == 0 || first+second > entries || !strings.Contains(c.run("stats", "--json"), `"entries":0,`) {
		t.Errorf("removed %d and then %d of %d, or left some", first, second, entries)
	}
}

func TestAnInterruptedLoadSaysHowManyItWrote(t *testing.T) {
	t.Parallel()
	c := newCLI(t, redisKind.shared(t).Addr)
	var stderr strings.Builder
	cmd := c.command("load", "-")
	cmd.Stderr = &stderr
	stdin, _ := cmd.StdinPipe()
	mustStart(t, cmd)
	for _, value := range []string{"first", "second"} {
		fmt.Fprint(stdin, entryLines(1, value))
		testserver.Eventually(t, "the entry is written", func() bool { return c.try("", "get", "0").stdout == value })
	}
	// The producer stays, silent, in the middle of a line. The reply to the
	// second write may still be on its way.
	fmt.Fprint(stdin, `{"key":"half`)
	said := regexp.MustCompile(`interrupted; (1 entry was|2 entries were) written, and it is safe to repeat`)
	if status := interrupt(t, cmd); status != statusFailed || !said.MatchString(stderr.String()) {
		t.Errorf("status %d: %s", status, stderr.String())
	}
}

func TestTheDemoServerTakesCommandsUntilItIsInterrupted(t *testing.T) {
	t.Parallel()
	c := newCLI(t, t.TempDir()+"/none")
	cmd := c.command("demo", "--listen", "0", "--json")
	stdout, _ := cmd.StdoutPipe()
	mustStart(t, cmd)
	var shown demoResult
	if line, err := bufio.NewReader(stdout).ReadBytes('\n'); err != nil || json.Unmarshal(line, &shown) != nil {
		t.Fatalf("%q, %v", line, err)
	}
	c.url = shown.Server
	if page, deleted := c.run("get", "/products/42"), c.purge("product:42"); !strings.Contains(page, "grinder") || deleted != 3 {
		t.Errorf("got %q, deleted %d", page, deleted)
	}
	c.fails(statusFailed, []string{"demo", "--listen", shown.Server}, "address already in use")
	if status := interrupt(t, cmd); status != statusDone {
		t.Errorf("status %d", status)
	}
}

func TestTheDemoServerTakesOnlyLoopbackAddresses(t *testing.T) {
	for address, want := range map[string]bool{
		"127.0.0.1:0": true, "localhost:7379": true, "[::1]:7379": true, "7379": true,
		"": false, ":7379": false, "0.0.0.0:7379": false, "[::]:7379": false, "example.com:7379": false, "127.0.0.1:70000": false,
	} {
		if _, err := parseLoopback(address); (err == nil) != want {
			t.Errorf("%q: %v", address, err)
		}
	}
}

func TestLostOutputIsAFailure(t *testing.T) {
	reader, writer := io.Pipe()
	_ = reader.Close()
	if status := newApp(nil, writer, io.Discard, func(string) string { return "" }).run(t.Context(), []string{"--version"}); status != statusFailed {
		t.Errorf("status %d", status)
	}
}

func TestNoStaleEntryIsServedUnderEviction(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"allkeys-lru", "volatile-lru"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			server := testserver.Redis(t, "--maxmemory", "4mb", "--maxmemory-policy", policy)
			c, client := newCLI(t, server.Addr), server.Client(t)
			const entries = 10
			c.pipe(entryLines(entries, "old"), "load", "-")
			// An LRU clock ticks in seconds. Restoring every key but the entries
			// with an age makes those the cold ones at once.
			keys, _ := testserver.Do(t, client, "KEYS", "*").AsStrSlice()
			var hot []string
			for _, key := range keys {
				if _, _, isEntry := keyname.TagSets(c.namespace).Split(key, keyname.Entries); isEntry {
					hot = append(hot, key)
					continue
				} else if key == epoch.Key(string(keyname.TagSets(c.namespace).Shard(0))) {
					continue // every read touches the state
				}
				dump, _ := testserver.Do(t, client, "DUMP", key).ToString()
				testserver.Do(t, client, "RESTORE", key, "0", dump, "REPLACE", "IDLETIME", "10000")
			}
			filler := strings.Repeat("x", 50_000)
			for i := range 200 {
				key := fmt.Sprint("filler", i)
				testserver.Do(t, client, "SET", key, filler, "EX", "3600")
				dump, _ := testserver.Do(t, client, "DUMP", key).ToString()
				testserver.Do(t, client, "RESTORE", key, "3600000", dump, "REPLACE", "IDLETIME", "1000")
			}
			testserver.Do(t, client, "CONFIG", "SET", "maxmemory", "64mb") // no more is left to chance
			tags := strings.Fields("0 1 2 3 4 5 6 7 8 9")
			c.run(append([]string{"purge"}, tags...)...)

			// Under allkeys the purge found no set to follow.
			survivors, _ := testserver.Do(t, client, append([]string{"EXISTS"}, hot...)...).AsInt64()
			if (survivors > 0) != (policy == "allkeys-lru") {
				t.Fatalf("%d entries outlived the purge", survivors)
			}
			for _, key := range tags[:entries] {
				if got := c.try("", "get", key); got.status != statusNotFound {
					t.Errorf("key %s: %+v", key, got)
				}
			}
			c.run("set", "0", "new", "--tag", "0")
			if got := c.run("get", "0"); got != "new" {
				t.Errorf("got %q", got)
			}
		})
	}
}
