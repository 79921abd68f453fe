package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// benchTagctl watches the memory of a real tagctl. It reads /proc, because the
// peak that wait reports includes the parent's at the time of the fork.
func benchTagctl(b *bench) {
	const n = 1_000_000
	binary := filepath.Join(b.server.Dir, "tagctl")
	build := exec.Command("go", "build", "-o", binary, "github.com/tagevict/tagevict/cmd/tagctl")
	build.Stderr = os.Stderr
	check(build.Run())

	file := must(os.Create(filepath.Join(b.server.Dir, "entries.jsonl")))
	for first := 0; first < n; first += 1000 {
		var lines strings.Builder
		for _, e := range entries(first, 1000) {
			fmt.Fprintf(&lines, `{"key":%q,"value":%q,"tags":[%q,%q,%q]}`+"\n", e.Key, e.Value, e.Tags[0], e.Tags[1], e.Tags[2])
		}
		must(file.WriteString(lines.String()))
	}
	check(file.Close())

	for _, args := range [][]string{{"load", file.Name()}, {"purge", "all"}} {
		cmd := exec.Command(binary, append(args, "--url", b.server.Addr, "--namespace", namespace, "--json")...)
		var output strings.Builder
		cmd.Stdout, cmd.Stderr = &output, os.Stderr
		var peak int
		took := timed(func() { peak = peakMemory(cmd) })
		if !strings.Contains(output.String(), strconv.Itoa(n)) {
			panic("tagctl printed " + output.String())
		}
		row("`tagctl "+args[0]+"` of 1,000,000: peak memory", fmt.Sprintf("%d MiB", peak>>10), "in %.1f s", took.Seconds())
	}
}

// peakMemory runs cmd and returns its peak resident size in KiB, or 0 where
// there is no /proc.
func peakMemory(cmd *exec.Cmd) (peak int) {
	check(cmd.Start())
	exited := make(chan error)
	go func() { exited <- cmd.Wait() }()
	for {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid))
		if _, after, ok := strings.Cut(string(status), "VmHWM:"); ok {
			peak = must(strconv.Atoi(strings.Fields(after)[0]))
		}
		select {
		case err := <-exited:
			check(err)
			return peak
		case <-time.After(10 * time.Millisecond):
		}
	}
}
