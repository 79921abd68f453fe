package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/index"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

const formatCheck = "format"

// formats has a finding for each store in use.
func (x *exam) formats(ctx context.Context) (findings []Finding) {
	for _, s := range []store{x.tagSets, x.lazy} {
		if finding, used := x.format(ctx, s); used {
			finding.Message = s.name + ": " + finding.Message
			findings = append(findings, finding)
		}
	}
	if len(findings) == 0 {
		return []Finding{x.unused(ctx)}
	}
	return findings
}

func (x *exam) format(ctx context.Context, s store) (_ Finding, used bool) {
	if errors.Is(s.err, tagevict.ErrFormat) {
		return Finding{
			formatCheck, Danger, s.err.Error(),
			"Use the release of tagctl that the services use. Give releases whose formats differ a namespace each.",
		}, true
	}
	if s.err != nil {
		return unknown(formatCheck, s.err), true
	}
	status, server := s.Status(), "single server"
	if x.run.Cluster() {
		server = "Cluster, with the same Shards"
	}
	if !status.Recorded {
		if x.away != nil {
			return unknown(formatCheck, x.away), true
		}
		used, err := s.Exists(ctx)
		if err != nil {
			return unknown(formatCheck, err), true
		}
		return Finding{
			formatCheck, Warning, "it has data, but the record of its format and shards is missing",
			"A running service writes the record again within seconds. If the server has evicted keys, run " + x.command("prune") + ".",
		}, used
	}

	layout := fmt.Sprintf("format %d, %s", entry.Version, count(status.Shards, "shard", "shards"))
	relayout := "Connect every service the same way, as to a " + server + ". Then move them to a new namespace, or stop them and delete the keys " + keyname.Namespace(x.Namespace) + "*."
	if status.Shards != 1 && !x.run.Cluster() {
		return Finding{formatCheck, Danger, layout + ", but a client of a single server uses 1, and is refused", relayout}, true
	}
	strays, err := x.strays(ctx, s.Engine)
	if err != nil {
		return unknown(formatCheck, err), true
	}
	if strays > 0 {
		return Finding{formatCheck, Danger, fmt.Sprintf("%s, but other shards hold %s, which no purge reaches", layout, count(strays, "entry", "entries")), relayout}, true
	}
	if x.run.Cluster() && status.Shards != keyname.ClusterShards {
		return Finding{formatCheck, OK, layout, fmt.Sprintf("Every service needs Shards: %d, or it is refused.", status.Shards)}, true
	}
	return Finding{formatCheck, OK, layout, ""}, true
}

// strays counts the entries outside the recorded layout. They were written while
// the record was missing.
func (x *exam) strays(ctx context.Context, e *engine.Engine) (entries int, err error) {
	outside := keyname.Outside(e.Status().Shards)
	var calls []runner.Call
	for _, i := range outside {
		shard := e.Space().Shard(i)
		calls = append(calls, runner.Call{Command: "EXISTS", Keys: []string{shard.Head(), shard.Log(), shard.Registry()}, Repeatable: true})
	}
	// The scan is spared unless one of those shards shows a trace of use.
	for _, reply := range x.run.DoAll(ctx, calls) {
		if reply.Err != nil {
			return 0, reply.Err
		}
		if found, _ := reply.Message.AsInt64(); found > 0 {
			err = e.Scan(ctx, outside, keyname.Entries, func(_ int, keys []string) error {
				entries += len(keys)
				return nil
			})
			return entries, err
		}
	}
	return 0, nil
}

// unused keeps a mistyped namespace from looking like a healthy one.
func (x *exam) unused(ctx context.Context) Finding {
	const shown = 10
	names, err := index.Namespaces(ctx, x.run)
	switch {
	case err != nil:
		return unknown(formatCheck, fmt.Errorf("the namespace has no store yet; %w", err))
	case len(names) == 0 || slices.Contains(names, x.Namespace):
		return Finding{formatCheck, OK, "the namespace has no store yet", ""}
	case len(names) > shown:
		names = append(names[:shown], fmt.Sprint("and ", len(names)-shown, " more"))
	}
	return Finding{formatCheck, Warning, "the namespace has no keys; the server has " + strings.Join(names, ", "), "Check the spelling of --namespace."}
}
