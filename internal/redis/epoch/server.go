package epoch

import (
	"context"
	"fmt"
	"hash/fnv"
	"strings"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

// ReplicaRemedy is the text of ErrReplica.
const ReplicaRemedy = "the server is a replica, whose reads lag behind purges; give the primary's address, and do not set ReplicaOnly"

// ErrReplica refuses a replica. In a running store that is an outage, as during a failover.
var ErrReplica = fmt.Errorf("%w: %s", store.ErrUnavailable, ReplicaRemedy)

var (
	errCutOff = fmt.Errorf("%w: the primary has fewer replicas than min-replicas-to-write, so another may have replaced it", store.ErrUnavailable)
	errNoRun  = fmt.Errorf("%w: its INFO has no run_id, so a restart that undoes purges would go unnoticed; set KeepAfterRollback to accept that", store.ErrUnsupported)
)

// Server is what a server says about itself.
type Server struct {
	runner.Info

	// Emulated says that it is miniredis, whose Info is empty.
	Emulated bool
}

// describe asks the server that conn leads to. Its error is one for Runner.Retry.
func describe(step context.Context, run *runner.Runner, conn rueidis.DedicatedClient) (Server, error) {
	replies, err := run.DoOn(step, conn, runner.Call{Command: "INFO"}, runner.Call{Command: "INFO", Args: []string{"commandstats"}})
	switch {
	case err == nil:
	case strings.Contains(err.Error(), "section (commandstats) is not supported"):
		return Server{Emulated: true}, nil
	case runner.Denied(err.Error()):
		return Server{}, runner.Final(fmt.Errorf("%w: the Redis user needs +info, to notice a restart or a failover: %w", store.ErrDenied, err))
	default:
		return Server{}, err
	}
	general, _ := replies[0].ToString()
	commands, _ := replies[1].ToString()
	return Server{Info: runner.ParseInfo(general + "\n" + commands)}, nil
}

// Run identifies a time in which the server has lost nothing: one process, since its
// last promotion.
func (s Server) Run() string { return digest(s.Info["run_id"] + s.Info["master_replid2"]) }

// replication identifies the stream that the server sends to its replicas.
func (s Server) replication() string { return digest(s.Info["master_replid"]) }

// promotedFrom reports whether the server was a replica of that stream. One that has
// restarted from a snapshot of the stream names it too, but has received nothing.
func (s Server) promotedFrom(replication string) bool {
	return digest(s.Info["master_replid2"]) == replication && s.Int("total_net_repl_input_bytes") > 0
}

func (s Server) replica() bool { return s.Info["role"] == "slave" }

// Policy returns the server's maxmemory-policy, or "" if it does not tell.
func (s Server) Policy() string { return s.Info["maxmemory_policy"] }

// MayEvict reports whether the server has evicted keys, or is set up to.
func (s Server) MayEvict() bool {
	return s.Int("evicted_keys") > 0 || s.Int("maxmemory") > 0 && s.Policy() != "noeviction"
}

// EvictsAnyKey reports a maxmemory-policy that takes keys without a TTL. A name
// that is new to us is presumed to. See also scripts/lib/server.lua.
func EvictsAnyKey(policy string) bool {
	switch policy {
	case "", "noeviction", "volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl":
		return false
	}
	return true
}

// mayHaveEvictedAnyKey reports whether keys without a TTL may have been evicted since
// the server was as before. A safe policy may have changed and changed back.
func (s Server) mayHaveEvictedAnyKey(before Server) bool {
	if EvictsAnyKey(s.Policy()) {
		return true
	}
	return s.Run() == before.Run() && s.Int("evicted_keys") > before.Int("evicted_keys") &&
		(s.Policy() == "noeviction" && before.Policy() == "noeviction" || s.configSets() >= before.configSets()+2)
}

func (s Server) configSets() (calls int64) {
	_, _ = fmt.Sscanf(s.Info["cmdstat_config|set"], "calls=%d", &calls) // 0 before the first
	return calls
}

func digest(text string) string {
	h := fnv.New64a()
	h.Write([]byte(text))
	return fmt.Sprintf("%012x", h.Sum64()>>16)
}
