// Package doctor examines a server and one namespace on it for whatever could
// break a promise or waste memory. It writes nothing.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// Status grades a finding.
type Status string

// The grades. Danger means that purges fail, that stale entries can be served,
// or that services are refused. A Warning costs memory, time or hits, or becomes
// a danger only after a further event, such as a restart.
const (
	OK      Status = "ok"
	Unknown Status = "unknown"
	Warning Status = "warning"
	Danger  Status = "danger"
)

// Finding is the outcome of one check. Names in its text are already escaped.
type Finding struct {
	Check   string `json:"check"`
	Status  Status `json:"status"`
	Message string `json:"message"`
	Remedy  string `json:"remedy,omitempty"` // never empty unless Status is OK
}

// Worst returns the gravest status among findings.
func Worst(findings []Finding) Status {
	for _, status := range []Status{Danger, Warning, Unknown} {
		if slices.ContainsFunc(findings, func(f Finding) bool { return f.Status == status }) {
			return status
		}
	}
	return OK
}

// Config says what to examine.
type Config struct {
	Namespace string        // must be valid
	Timeout   time.Duration // of one step

	// Progress, unless it is nil, gets the number of entries and memberships
	// examined so far.
	Progress func(seen int)
}

type exam struct {
	Config
	run   *runner.Runner
	nodes []*node // by address

	tagSets, lazy store
	away          error // why some shards cannot be used
}

// store is an open engine, or why there is none.
type store struct {
	*engine.Engine
	name string
	err  error
}

// Examine runs every check. What cannot be read is a finding, so the only error
// is ctx's.
func Examine(ctx context.Context, client rueidis.Client, config Config) ([]Finding, error) {
	x := &exam{Config: config, run: runner.New(client, config.Timeout)}
	x.nodes = askNodes(ctx, x.run)
	x.tagSets, x.lazy = x.open(ctx, engine.TagSets, "tag-set store"), x.open(ctx, engine.Lazy, "lazy store")
	for _, s := range []store{x.tagSets, x.lazy} {
		if s.err == nil {
			defer s.Close()
		}
	}

	findings := []Finding{x.server()}
	if x.run.Cluster() {
		findings = append(findings, x.cluster(ctx))
	}
	findings = append(findings, x.eviction(), x.memory(), x.persistence(ctx))
	findings = slices.Concat(findings, x.rights(ctx), x.formats(ctx), []Finding{x.purgeLog(ctx)}, x.contents(ctx), x.streams(ctx))
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return findings, nil
}

func (x *exam) open(ctx context.Context, kind engine.Kind, name string) store {
	e, err := engine.Open(ctx, x.run.Client(), engine.Config{
		Kind: kind, Attach: true, ReadOnly: true, Namespace: x.Namespace, Timeout: x.Timeout, Logger: slog.New(slog.DiscardHandler),
	})
	return store{e, name, err}
}

// layout returns the indexes of the shards that the namespace's stores use.
func (x *exam) layout() []int {
	shards := 0
	for _, s := range []store{x.tagSets, x.lazy} {
		if s.err == nil && s.Status().Recorded {
			shards = max(shards, s.Status().Shards)
		}
	}
	return keyname.Layout(cmp.Or(shards, keyname.ClusterShards))
}

// command returns a tagctl command line for a remedy.
func (x *exam) command(words string) string { return "'tagctl " + words + " -n " + x.Namespace + "'" }

// unknown is the finding of a check that err kept from running.
func unknown(check string, err error) Finding {
	remedy := "Mend the other findings first, and run doctor again."
	switch {
	case errors.Is(err, tagevict.ErrDenied):
		remedy = "Run doctor as a user who has that right."
	case errors.Is(err, tagevict.ErrUnavailable):
		remedy = "Run doctor again when the server answers, or with a longer --timeout."
	}
	return Finding{check, Unknown, "cannot be checked: " + err.Error(), remedy}
}

func count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}

func joinNumbers(numbers []int) string {
	words := make([]string, len(numbers))
	for i, n := range numbers {
		words[i] = strconv.Itoa(n)
	}
	return strings.Join(words, ", ")
}
