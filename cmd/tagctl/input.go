package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
)

// input is a file that the user named, or stdin.
type input struct {
	io.Reader
	name string // for messages
	size int64  // in bytes, or 0 if it is not a regular file
	raw  *interruptible
}

// openBytes opens path, or stdin for "-". Reads end with ctx, and the file is
// closed when the command has ended.
func (a *app) openBytes(ctx context.Context, path string) (*input, error) {
	if path == "-" {
		raw := &interruptible{ctx: ctx, source: a.stdin}
		return &input{Reader: raw, name: "standard input", raw: raw}, nil
	}
	// Opening a named pipe waits for its writer.
	file, err := untilDone(ctx, func() (*os.File, error) { return os.Open(path) })
	if ctx.Err() != nil {
		return nil, ctx.Err()
	} else if err != nil {
		return nil, withStatus(statusUsage, err)
	}
	a.onExit(func() { _ = file.Close() })
	info, err := file.Stat()
	if err != nil {
		return nil, err
	} else if info.IsDir() {
		return nil, usagef("%s is a directory, not a file", path)
	}
	raw := &interruptible{ctx: ctx, source: file}
	return &input{Reader: raw, name: path, size: info.Size(), raw: raw}, nil
}

// untilDone returns the result of call, or gives up when ctx ends. It is for calls
// that cannot be cancelled, which are left to end with the process.
func untilDone[T any](ctx context.Context, call func() (T, error)) (T, error) {
	var result, none T
	if err := ctx.Err(); err != nil {
		return none, err
	}
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = call()
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// interruptible lets Ctrl-C end a read from a terminal or a silent pipe.
type interruptible struct {
	ctx    context.Context
	source io.Reader
	buffer []byte // an abandoned read must not write to the caller's
	offset int
}

func (r *interruptible) Read(p []byte) (int, error) {
	if r.buffer == nil {
		r.buffer = make([]byte, 64<<10)
	}
	buffer := r.buffer[:min(len(p), len(r.buffer))]
	n, err := untilDone(r.ctx, func() (int, error) { return r.source.Read(buffer) })
	r.offset += n
	return copy(p, buffer[:n]), err
}

// confirm returns nil if yes is set or the user agrees to action, such as
// "purge 3 tags". Without a terminal to ask on, it is a usage error.
func (a *app) confirm(ctx context.Context, yes bool, action string) error {
	if yes {
		return nil
	}
	if !a.stdinTTY || !a.stderrTTY {
		return usagef("this would %s; there is no terminal to ask on, so add --yes", action)
	}
	fmt.Fprintf(a.stderr, "Really %s? [y/N] ", action)
	answer, err := bufio.NewReader(&interruptible{ctx: ctx, source: a.stdin}).ReadString('\n')
	if err != nil {
		fmt.Fprintln(a.stderr)
	} else if answer = strings.ToLower(strings.TrimSpace(answer)); answer == "y" || answer == "yes" {
		return nil
	}
	return errors.New("not confirmed; nothing was changed")
}
