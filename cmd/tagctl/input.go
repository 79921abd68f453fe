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
}

// openInput opens path, or stdin for "-". Reads end with ctx, and the file is
// closed when the command has ended.
func (a *app) openInput(ctx context.Context, path string) (*input, error) {
	if path == "-" {
		return &input{Reader: interruptible(ctx, a.stdin), name: "standard input"}, nil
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
	return &input{Reader: interruptible(ctx, file), name: path, size: info.Size()}, nil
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

// interruptible lets Ctrl-C end a read from a terminal or a silent pipe. It reads ahead.
func interruptible(ctx context.Context, source io.Reader) io.Reader {
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	go func() {
		_, err := io.Copy(w, source)
		w.CloseWithError(err)
	}()
	return r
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
	answer, err := bufio.NewReader(interruptible(ctx, a.stdin)).ReadString('\n')
	if err != nil {
		fmt.Fprintln(a.stderr)
	} else if answer = strings.ToLower(strings.TrimSpace(answer)); answer == "y" || answer == "yes" {
		return nil
	}
	return errors.New("not confirmed; nothing was changed")
}
