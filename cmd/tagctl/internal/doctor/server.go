package doctor

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/text/display"
)

const (
	oldestMajor   = 7
	upgradeRemedy = "Use Redis 7.0 or later, or Valkey, with Lua scripts enabled."

	// nearlyFull is the share of maxmemory, in percent, that earns a warning
	// on a server that does not evict.
	nearlyFull = 90
)

func (x *exam) emulated() bool { return x.tagSets.err == nil && x.tagSets.Status().Emulated }

func (x *exam) server() Finding {
	const check = "server"
	var versions []string
	for _, n := range x.living() {
		if n.version == "" {
			continue
		}
		name := n.product + " " + n.version
		major, _, _ := strings.Cut(n.version, ".")
		if number, err := strconv.Atoi(major); err == nil && number < oldestMajor && !x.emulated() {
			return Finding{check, Danger, name + x.on(n) + " is too old", upgradeRemedy}
		}
		if !slices.Contains(versions, name) {
			versions = append(versions, name)
		}
	}
	if errors.Is(x.tagSets.err, tagevict.ErrUnsupported) {
		return Finding{check, Danger, x.tagSets.err.Error(), upgradeRemedy}
	}
	if x.emulated() {
		return Finding{check, OK, "an emulated server, miniredis, good for tests and demonstrations", ""}
	}
	if len(x.living()) == 0 && len(x.nodes) > 0 {
		return Finding{check, Danger, x.nodes[0].down.Error(), "Check that the server runs and that no slow command holds it."}
	}
	if len(versions) == 0 {
		return Finding{check, Unknown, "the server does not tell its version", "Make sure that it is Redis 7.0 or later, or Valkey."}
	}

	message, replicas := strings.Join(versions, " and ")+", one primary", len(x.living())-len(x.primaries())
	if x.run.Cluster() {
		message = strings.Join(versions, " and ") + ", a Cluster of " + count(len(x.primaries()), "primary", "primaries")
	} else if replicas > 0 {
		return Finding{check, Danger, "it is a replica, which may lag and cannot be purged", "Connect to its primary."}
	} else {
		replicas = int(x.living()[0].number("connected_slaves"))
	}
	if replicas == 0 {
		return Finding{check, OK, message, ""}
	}
	return Finding{
		check, OK, message + " and " + count(replicas, "replica", "replicas"),
		"Set WaitReplicas, and --wait-replicas in tagctl, if a failover must not lose a purge.",
	}
}

// eviction reports the read mode that a store with default options and this
// user's rights would choose.
func (x *exam) eviction() Finding {
	const check = "eviction"
	var policies []string
	for _, n := range x.living() {
		policy := n.info["maxmemory_policy"]
		if policy == "" {
			remedy := "Allow INFO, and stores read with one plain GET whenever the policy permits it."
			if n.infoErr == nil {
				remedy = "None is needed. If you know that this server never evicts keys without a TTL, ReadPlain is faster."
			}
			return Finding{check, Unknown, "the policy cannot be read" + x.on(n) + ", so reads are verified, which is safe under any policy", remedy}
		}
		if !slices.Contains(policies, policy) {
			policies = append(policies, policy)
		}
	}
	slices.Sort(policies)
	policy := strings.Join(policies, " and ")
	if x.tagSets.err != nil {
		finding := unknown(check, x.tagSets.err)
		if policy != "" {
			finding.Message = "the policy is " + policy + "; the read mode " + finding.Message
		}
		return finding
	}

	status, mode := x.tagSets.Status(), "reads are plain"
	if status.Verified {
		mode = "reads are verified"
	}
	switch {
	case len(policies) > 1:
		return Finding{check, Warning, "the nodes differ: " + policy + "; " + mode, "Give every node, replicas too, the same maxmemory-policy."}
	case engine.EvictsAnyKey(policy):
		return Finding{
			check, OK, policy + " can evict tag sets, so " + mode,
			"Never force ReadPlain here. For plain reads, set maxmemory-policy to volatile-lru and run " + x.command("prune") + ".",
		}
	case status.NeedsRepair:
		return Finding{
			check, Warning, policy + " keeps tag sets, but an earlier policy may have evicted some, so " + mode,
			"Run " + x.command("prune") + " to make reads plain again.",
		}
	}
	return Finding{check, OK, policy + " keeps tag sets; " + mode, ""}
}

// memory reports on the primary that is closest to refusing writes.
func (x *exam) memory() Finding {
	const check = "memory"
	var worst Finding
	highest := int64(-1)
	for _, n := range x.primaries() {
		if n.infoErr != nil {
			return unknown(check, n.infoErr)
		}
		if n.info["maxmemory"] == "" {
			return Finding{check, Unknown, "the server does not report its memory" + x.on(n), "Watch it with the server's own tools."}
		}
		// Redis leaves the buffers of replicas and the AOF out of its count.
		used, limit := n.number("used_memory")-n.number("mem_not_counted_for_evict"), n.number("maxmemory")
		finding, rank := Finding{check, OK, display.Bytes(used) + " in use" + x.on(n) + ", and no maxmemory", ""}, int64(0)
		if limit > 0 {
			rank = used * 100 / limit
			finding.Message = fmt.Sprintf("%s of %s in use%s", display.Bytes(used), display.Bytes(limit), x.on(n))
		}
		if rank >= nearlyFull && n.info["maxmemory_policy"] == "noeviction" {
			finding.Status, finding.Message = Warning, finding.Message+"; at the limit writes are refused, while reads and purges go on"
			finding.Remedy = "Raise maxmemory, shorten TTLs, or set maxmemory-policy to volatile-lru."
			return finding
		}
		if rank > highest {
			worst, highest = finding, rank
		}
	}
	if highest < 0 {
		return unknown(check, errors.New("no primary answers"))
	}
	return worst
}
