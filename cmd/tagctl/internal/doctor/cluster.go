package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// cluster asks each shard for the keys that its scripts declare, so it is
// refused exactly where a purge would be.
func (x *exam) cluster(ctx context.Context) Finding {
	const check = "cluster"
	layout := x.layout()
	calls := make([]runner.Call, len(layout))
	for i, shard := range layout {
		calls[i] = runner.Call{Command: "EXISTS", Keys: keyname.TagSets(x.Namespace).Shard(shard).ScriptKeys(), Repeatable: true}
	}
	var away []int
	for i, reply := range x.run.DoAll(ctx, calls) {
		if errors.Is(reply.Err, tagevict.ErrUnavailable) {
			away, x.away = append(away, layout[i]), cmp.Or(x.away, reply.Err)
		} else if reply.Err != nil {
			return unknown(check, reply.Err)
		}
	}
	if len(away) > 0 {
		return Finding{
			check, Danger, fmt.Sprintf("no purge can finish, because %d of %d shards (%s) do not serve: %v", len(away), len(calls), joinNumbers(away), x.away),
			"Restart or fail over a node that is down, or finish an interrupted reshard with 'redis-cli --cluster fix'. Then repeat the purges that failed.",
		}
	}
	for _, n := range x.nodes {
		if n.down != nil {
			return Finding{
				check, Warning, fmt.Sprintf("every shard serves, but %s does not: %v", n.addr, n.down),
				"Restart that node, or remove it with CLUSTER FORGET.",
			}
		}
	}
	return Finding{check, OK, fmt.Sprintf("all %d shards serve, and none is half-moved", len(calls)), ""}
}

// share is one primary's part of a namespace.
type share struct {
	addr            string
	shards, entries int
}

// shares finds the shards of each primary: it redirects for the others. The
// runner would take that for a transient fault, and wait.
func (x *exam) shares(ctx context.Context, perShard []int) (shares []share, err error) {
	layout := x.layout()
	for _, n := range x.primaries() {
		client, probes := n.run.Client(), make([]rueidis.Completed, len(layout))
		for i, shard := range layout {
			probes[i] = client.B().Arbitrary("EXISTS").Keys(keyname.TagSets(x.Namespace).Shard(shard).Head()).Build()
		}
		step, cancel := n.run.Step(ctx)
		results := client.DoMulti(step, probes...)
		cancel()
		own := share{addr: n.addr}
		for i, result := range results {
			if err := result.NonRedisError(); err != nil {
				return nil, n.run.Explain(ctx, err)
			}
			if result.Error() == nil {
				if own.shards++; layout[i] < len(perShard) {
					own.entries += perShard[layout[i]]
				}
			}
		}
		shares = append(shares, own)
	}
	return shares, nil
}

// skewAllowance is how far chance alone could put a small shard above twice the
// mean.
const skewAllowance = 50

func (x *exam) balance(shares []share, perShard []int) Finding {
	const check = "balance"
	shards, total, busiest := 0, 0, 0
	for _, s := range shares {
		shards += s.shards
	}
	for i, entries := range perShard {
		if total += entries; entries > perShard[busiest] {
			busiest = i
		}
	}
	// Keys are spread by their hash, so no choice of names explains this.
	if perShard[busiest] > 2*total/max(shards, 1)+skewAllowance {
		return Finding{
			check, Warning, fmt.Sprintf("shard %d holds %d of %d entries, as if a writer took the Cluster for a single server", busiest, perShard[busiest], total),
			"Connect every service with a Cluster client, and run " + x.command("purge --all") + ".",
		}
	}
	finding, parts := Finding{Check: check, Status: OK}, make([]string, len(shares))
	fair := (shards + len(shares) - 1) / max(len(shares), 1)
	for i, s := range shares {
		parts[i] = fmt.Sprintf("%s has %s and %s", s.addr, count(s.shards, "shard", "shards"), count(s.entries, "entry", "entries"))
		if 2*s.shards > 3*fair || s.shards == 0 && len(shares) <= shards {
			finding.Status, finding.Remedy = Warning, "Shards lie evenly along the slots, so even those out with 'redis-cli --cluster rebalance'."
		}
	}
	finding.Message = strings.Join(parts, "; ")
	return finding
}
