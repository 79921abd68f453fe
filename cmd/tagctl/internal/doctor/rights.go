package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/support"
)

// feature is one rule of the ACL section of docs/operations.md, to which a test
// holds it.
type feature struct {
	name     string
	commands support.Commands
	scope    func(namespace string) scope
}

// scope is a key and a channel that a feature uses, and the words of an ACL rule
// that allow them.
type scope struct{ key, keys, channel, channels string }

func storeScope(namespace string) scope {
	space, prefix := keyname.TagSets(namespace), keyname.Namespace(namespace)
	return scope{space.Record(), "~" + prefix + "*", space.Channel(), "&" + prefix + "*"}
}

func historyScope(namespace string) scope {
	s := storeScope(namespace)
	s.key = keyname.History(namespace)
	return s
}

func eventScope(string) scope {
	return scope{keyname.Changes, "~" + keyname.EventsRoot + "*", keyname.EventChannels, "&" + keyname.EventChannels}
}

const clusterCommands = "cluster slots, cluster shards, asking"

var (
	stores = feature{"stores", "eval s 0, evalsha s 0, ping, scan 0, subscribe C," + support.Scripts, storeScope}

	// defaults are on unless they are refused, and then do without.
	defaults = []struct {
		feature
		check, without string
	}{
		{
			feature{"the history", "zmscore K m, zadd K 1 m, zrem K m, zrangebyscore K 0 1, pexpire K 1", historyScope},
			"history", "purges work, but are not recorded",
		},
		{
			feature{"soft purges", "setrange K 0 v", storeScope},
			"soft-purge", "they purge hard, and the lazy store writes large values more slowly",
		},
	}

	extras = []feature{
		{"WaitReplicas", "wait 1 1", storeScope},
		{"version counters", "del K, incr K", storeScope},
		{"manifests", "hget K f, hsetnx K f v, hexists K f, hscan K 0, zrangebylex K - +", storeScope},
		{"pub/sub events", "publish C m, psubscribe C, zrange K 0 1, zremrangebyrank K 0 1", eventScope},
		{"streams", `del K, hget K f, hkeys K, xadd K * f v, xrange K - +, xack K g 0, xpending K g,
			xread STREAMS K 0, xreadgroup GROUP g c STREAMS K >, xautoclaim K g c 0 0, xinfo stream K, xinfo groups K, xinfo consumers K g,
			xgroup create K g 0, xgroup destroy K g, xgroup delconsumer K g c`, eventScope},
	}
)

// access is what one node says about a feature.
type access struct {
	feature string
	missing []string // commands that the server lacks
	denied  []string // words that the user's rule lacks
	untold  bool     // the server does not tell about rights
}

func (x *exam) access(ctx context.Context, n *node, f feature) (a access, err error) {
	s := f.scope(x.Namespace)
	answers, err := support.Ask(ctx, n.run, nil, f.commands, s.key, s.channel)
	if err != nil {
		return a, err
	}
	pattern := func(answer support.Answer) string {
		switch {
		case slices.Contains(answer.Words, "K"):
			return s.keys
		case slices.Contains(answer.Words, "C"):
			return s.channels
		}
		return ""
	}
	reached := map[string]bool{"": true}
	for _, answer := range answers {
		reached[pattern(answer)] = reached[pattern(answer)] || answer.Verdict == support.Allowed
		a.untold = a.untold || answer.Verdict == support.Present
	}
	for _, answer := range answers {
		if answer.Verdict != support.Denied {
			continue
		}
		// The server does not say whether it minds the command or its key. If
		// no command reaches the key, it may be either.
		if p := pattern(answer); !reached[p] && !slices.Contains(a.denied, p) {
			a.denied = append(a.denied, p)
		}
		right := "+" + answer.Words[0]
		if slices.Contains([]string{"cluster", "xinfo", "xgroup"}, answer.Words[0]) {
			right += "|" + answer.Words[1]
		}
		a.denied = append(a.denied, right)
	}
	a.feature, a.missing = f.name, support.MissingNames(answers)
	return a, nil
}

// nodeAccess is what one node says about every feature.
type nodeAccess struct {
	*node
	stores           access
	defaults, extras []access
}

func (n nodeAccess) optional() []access { return slices.Concat(n.extras, n.defaults) }

// rights asks each node, because a Cluster does not share its users. A command
// that the server lacks is a finding of its own: no ACL rule mends it.
func (x *exam) rights(ctx context.Context) []Finding {
	essential := stores
	if x.run.Cluster() {
		essential.commands += "," + clusterCommands
	}
	features := []feature{essential}
	for _, d := range defaults {
		features = append(features, d.feature)
	}
	features = append(features, extras...)
	var nodes []nodeAccess
	for _, n := range x.living() {
		var all []access
		for _, f := range features {
			a, err := x.access(ctx, n, f)
			switch {
			case errors.Is(err, tagevict.ErrDenied):
				return []Finding{{
					"acl", Danger, "this user cannot write or purge" + x.on(n) + ": " + err.Error(),
					"Add +eval +evalsha to its rule, and run doctor again.",
				}}
			case errors.Is(err, tagevict.ErrUnsupported):
				return []Finding{{"commands", Danger, "the server runs no scripts" + x.on(n) + ": " + err.Error(), enableRemedy}, unknown("acl", err)}
			case err != nil:
				return []Finding{unknown("acl", err)}
			}
			all = append(all, a)
		}
		nodes = append(nodes, nodeAccess{n, all[0], all[1 : 1+len(defaults)], all[1+len(defaults):]})
	}
	if len(nodes) == 0 {
		return []Finding{unknown("acl", errors.New("no node answers"))}
	}
	return append([]Finding{x.commands(nodes), x.acl(nodes)}, x.switchedOff(nodes)...)
}

// switchedOff has a warning for each of the defaults that a node refuses.
func (x *exam) switchedOff(nodes []nodeAccess) (findings []Finding) {
	for i, d := range defaults {
		at := slices.IndexFunc(nodes, func(n nodeAccess) bool { return len(n.defaults[i].missing)+len(n.defaults[i].denied) > 0 })
		if at < 0 {
			continue
		}
		a, cause, remedy := nodes[at].defaults[i], "this user lacks a right", addRemedy(nodes[at].defaults[i].denied)
		if len(a.missing) > 0 {
			cause, remedy = "the server lacks "+strings.Join(a.missing, ", "), enableRemedy
		}
		findings = append(findings, Finding{d.check, Warning, fmt.Sprintf("%s for %s%s, so %s", cause, d.name, x.on(nodes[at].node), d.without), remedy})
	}
	return findings
}

const enableRemedy = "No ACL rule mends this. Remove the server's rename-command setting, or choose a service that has the command."

func addRemedy(words []string) string {
	return "Add to its rule, with ACL SETUSER: " + strings.Join(words, " ")
}

func (x *exam) commands(nodes []nodeAccess) Finding {
	const check = "commands"
	var lacks []string
	for _, n := range nodes {
		if missing := n.stores.missing; len(missing) > 0 {
			return Finding{check, Danger, fmt.Sprintf("the server lacks %s%s, which the stores need", strings.Join(missing, ", "), x.on(n.node)), enableRemedy}
		}
		for _, a := range n.optional() {
			if lack := fmt.Sprintf("%s (for %s)", strings.Join(a.missing, ", "), a.feature); len(a.missing) > 0 && !slices.Contains(lacks, lack) {
				lacks = append(lacks, lack)
			}
		}
	}
	if len(lacks) > 0 {
		return Finding{check, OK, "the server has what the stores need, but lacks " + strings.Join(lacks, "; "), enableRemedy}
	}
	return Finding{check, OK, "the server has the commands of every feature", ""}
}

func (x *exam) acl(nodes []nodeAccess) Finding {
	const check = "acl"
	var barred []string
	for _, n := range nodes {
		switch words := n.stores.denied; {
		case x.emulated():
			return Finding{check, OK, "the server has no ACLs", ""}
		case n.stores.untold:
			return Finding{
				check, Unknown, "the server does not tell a script about this user's rights",
				"Compare its rule with the ACL section of docs/operations.md.",
			}
		case len(words) > 0:
			return Finding{check, Danger, fmt.Sprintf("this user lacks %s%s that the stores need", count(len(words), "right", "rights"), x.on(n.node)), addRemedy(words)}
		}
		for _, a := range n.optional() {
			if len(a.denied) > 0 && !slices.Contains(barred, a.feature) {
				barred = append(barred, a.feature)
			}
		}
	}
	if len(barred) > 0 {
		return Finding{
			check, OK, "this user may use the stores, but not " + strings.Join(barred, ", "),
			"If it needs those, add their rights from the ACL section of docs/operations.md.",
		}
	}
	return Finding{check, OK, "this user has the rights for every feature", ""}
}
