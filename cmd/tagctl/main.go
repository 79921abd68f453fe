// Command tagctl fills, inspects and purges tagevict caches on Redis.
// docs/tagctl.md is its reference.
package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal asks the command to stop; a second one ends the process.
	context.AfterFunc(ctx, stop)
	a := newApp(os.Stdin, os.Stdout, os.Stderr, os.Getenv)
	slog.SetDefault(a.logger())
	os.Exit(a.run(ctx, os.Args[1:]))
}
