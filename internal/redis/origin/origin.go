// Package origin keeps Redis from going back in time for keys that have no shard,
// and so no epoch: version counters, those of package rediskv, and consumer groups.
//
// Each value names the run of the server that wrote it, and the script that reads it
// asks the server for its present one; see scripts/lib/origin.lua. That needs no
// connection or memory of the client's, and only the keys of the server concerned go
// cold. It costs an INFO in each script.
package origin

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/telemetry"
)

const (
	// perScript keeps one script to about a millisecond.
	perScript = 100

	// reportedTTL is a day, in milliseconds.
	reportedTTL = "86400000"
)

var errNoRun = fmt.Errorf("%w: its INFO has no run_id, so a restart that undoes changes would go unnoticed; set KeepAfterRollback to accept that", store.ErrUnsupported)

// Guard runs the scripts that include lib/origin.lua. Only Runner must be set.
type Guard struct {
	Runner            *runner.Runner
	WaitReplicas      int
	KeepAfterRollback bool

	// TrustFailover takes a promoted replica to hold every change. WaitReplicas does not
	// show that, since another process may have made one without it.
	TrustFailover bool

	// A rollback is reported to these. Of History, only Actor and Bytes are used.
	Logger    *slog.Logger
	Telemetry telemetry.Source
	History   purgehistory.Config

	reported sync.Map // of keyname.Rollback
}

// KeysPerScript returns how many keys one call may have.
func (g *Guard) KeysPerScript() int {
	if g.Runner.Cluster() {
		return 1 // each has a slot of its own
	}
	return perScript
}

// Call returns a call for Do. args are the script's from ARGV[3] on.
func (g *Guard) Call(script *runner.Script, keys []string, args ...string) runner.Call {
	flags, primaries := runner.Flag(g.KeepAfterRollback)+runner.Flag(g.TrustFailover), ""
	if g.Runner.Cluster() {
		primaries = "?"
	}
	return runner.Call{Script: script, Keys: keys, Args: append([]string{flags, primaries}, args...)}
}

// Reply is the outcome of a call.
type Reply struct {
	Values []rueidis.RedisMessage // the script's, after the first
	Err    error
}

// Do sends calls as one step of a change.
func (g *Guard) Do(ctx context.Context, change *runner.Replication, calls []runner.Call) []Reply {
	primaries := sync.OnceValue(func() string { return g.primaries(ctx) })
	replies := make([]Reply, len(calls))
	for i, reply := range change.Do(ctx, calls) {
		if reply.Err != nil && strings.Contains(reply.Err.Error(), "PRIMARIES ") {
			calls[i].Args[1] = primaries()
			reply = change.Do(ctx, calls[i:i+1])[0]
		}
		replies[i].Values, replies[i].Err = g.values(ctx, calls[i].Keys, reply)
	}
	return replies
}

func (g *Guard) values(ctx context.Context, keys []string, reply runner.Reply) ([]rueidis.RedisMessage, error) {
	if reply.Err != nil {
		if strings.Contains(reply.Err.Error(), "NORUN") {
			return nil, errNoRun
		}
		return nil, reply.Err
	}
	values, _ := reply.Message.ToArray()
	if run, _ := values[0].ToString(); run != "" {
		g.report(ctx, keys[0], run)
	}
	return values[1:], nil
}

// primaries returns the runs of those of a Cluster's primaries that answer soon. A key
// that was written in one of them and is now elsewhere has lost nothing there.
func (g *Guard) primaries(ctx context.Context) string {
	ctx, cancel := context.WithTimeout(ctx, g.Runner.Timeout()/4)
	defer cancel()
	nodes := g.Runner.Client().Nodes()
	runs := make([]string, 0, len(nodes))
	answers := make(chan runner.Info)
	for _, node := range nodes {
		go func() {
			text, _ := node.Do(ctx, node.B().Arbitrary("INFO", "server", "replication").Build()).ToString()
			answers <- runner.ParseInfo(text)
		}()
	}
	for range nodes {
		if info := <-answers; info["role"] == "master" {
			runs = append(runs, fmt.Sprintf("%.12s%.12s", info["run_id"], info["master_replid2"]))
		}
	}
	return strings.Join(runs, " ")
}

// report logs, counts and records that the server of a key has gone back, unless this
// process or another has done so for the key's family.
func (g *Guard) report(ctx context.Context, key, run string) {
	namespace, prefix := keyname.FamilyOf(key)
	once := keyname.Rollback(prefix, run)
	if _, done := g.reported.LoadOrStore(once, true); done {
		return
	}
	if namespace != "" {
		first, err := g.Runner.Do(ctx, runner.Call{Command: "SET", Keys: []string{once}, Args: []string{"1", "NX", "PX", reportedTTL}})
		if err == nil && first.IsNil() {
			return
		}
		config := g.History
		config.Runner, config.Namespace, config.Logger = g.Runner, namespace, g.Logger
		history := purgehistory.NewWriter(config)
		history.Add(ctx, purgehistory.Change{Kind: purgehistory.Rollback, Names: []string{prefix}, Uncounted: true})
		history.Close()
	}
	message := "tagevict: Redis may have lost changes, so the keys that a server held count as missing"
	if g.KeepAfterRollback {
		message = "tagevict: Redis may have lost changes, and KeepAfterRollback keeps the keys that a server held"
	}
	cmp.Or(g.Logger, slog.Default()).WarnContext(ctx, message, "prefix", prefix)
	g.Telemetry.Counter("tagevict.store.rollbacks", "Times a shard was found to have gone back in time").Add(ctx, 1)
}
