// Package doctor examines a server and one namespace on it for whatever could
// break a promise or waste memory. It writes nothing.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/store"
)

// checks are run in this order. Each adds its findings with exam.find. One that
// returns an error could not be made, and is Unknown.
var checks = []struct {
	name string
	run  func(*exam, context.Context) error
}{
	{"server", (*exam).server},
	{"cluster", (*exam).cluster},
	{"replication", (*exam).replication},
	{"eviction", (*exam).eviction},
	{"memory", (*exam).memory},
	{"commands", (*exam).commands},
	{"acl", (*exam).acl},
	{"format", (*exam).format},
	{"purge-log", (*exam).purgeLog},
	{"dead-members", (*exam).deadMembers},
	{"orphans", (*exam).orphans},
	{"largest-tags", (*exam).largestTags},
	{"balance", (*exam).balance},
	{"stream", (*exam).streams},
}

// Status grades a finding.
type Status string

// The grades. Danger means that purges fail, that stale entries can be served,
// or that services are refused. A Warning costs memory, time or hits, or becomes
// a danger only after a further event, such as a failover.
const (
	OK      Status = "ok"
	Unknown Status = "unknown"
	Warning Status = "warning"
	Danger  Status = "danger"
)

// Finding is an outcome of one check. Names in its text are already escaped.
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

// exam is what the checks share.
type exam struct {
	ns         *operator.Namespace
	nodes      []*node // those that answer, by address; replicas too, since each can be promoted
	silent     []*node
	stores     operator.Stores
	unreadable error                       // why the stores or some of their shards cannot be used
	survey     func() (index.Stats, error) // makes one pass over the tag sets, once

	check    string // the one that is running
	findings []Finding
}

// Examine runs every check. What cannot be read is a finding, so the only error is
// ctx's. progress gets the number of entries and memberships examined so far.
func Examine(ctx context.Context, ns *operator.Namespace, progress func(seen int)) ([]Finding, error) {
	x := &exam{ns: ns}
	x.askNodes(ctx)
	x.stores, x.unreadable = ns.Stores(ctx, operator.Both)
	x.survey = sync.OnceValues(func() (index.Stats, error) {
		if x.unreadable != nil {
			return index.Stats{}, x.unreadable
		}
		return x.stores.Index().Survey(ctx, progress)
	})
	for _, check := range checks {
		x.check = check.name
		x.unknown(check.run(x, ctx))
	}
	return x.findings, ctx.Err()
}

// find adds a finding of the running check. It returns nil, for that check to return.
func (x *exam) find(status Status, remedy, format string, args ...any) error {
	x.findings = append(x.findings, Finding{x.check, status, fmt.Sprintf(format, args...), remedy})
	return nil
}

// unknown adds the finding of a check that err kept from running, unless err is nil.
func (x *exam) unknown(err error) {
	remedy := "Mend the other findings first, and run doctor again."
	switch {
	case err == nil:
		return
	case errors.Is(err, store.ErrDenied):
		remedy = "Run doctor as a user who has that right."
	case errors.Is(err, store.ErrUnavailable):
		remedy = "Run doctor again when the server answers, or with a longer --timeout."
	}
	_ = x.find(Unknown, remedy, "cannot be checked: %v", err)
}

// command returns a tagctl command line for a remedy.
func (x *exam) command(words string) string {
	return "'tagctl " + words + " -n " + x.ns.Options.Namespace + "'"
}

func count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}
