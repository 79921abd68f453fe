package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/support"
	"github.com/tagevict/tagevict/internal/store"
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

func eventScope(string) scope {
	return scope{keyname.Changes, "~" + keyname.EventsRoot + "*", keyname.EventChannels, "&" + keyname.EventChannels}
}

const (
	clusterCommands = "cluster slots, cluster shards, asking"
	enableRemedy    = "No ACL rule mends this. Remove the server's rename-command setting, or choose a service that has the command."
)

var (
	stores = feature{"stores", "eval s 0, evalsha s 0, info, ping, scan 0, subscribe C," + support.Scripts, storeScope}

	extras = []feature{
		{"WaitReplicas", "wait 1 1", storeScope},
		{"manifests", "hdel K f, hget K f, hexists K f, hscan K 0, zrangebylex K - +", storeScope},
		{"pub/sub events", "publish C m, psubscribe C, zrange K 0 1, zremrangebyrank K 0 1", eventScope},
		{"streams", `del K, hget K f, hkeys K, xadd K * f v, xrange K - +, xack K g 0, xpending K g,
			xread STREAMS K 0, xreadgroup GROUP g c STREAMS K >, xautoclaim K g c 0 0, xinfo stream K, xinfo groups K, xinfo consumers K g,
			xgroup create K g 0, xgroup destroy K g, xgroup delconsumer K g c`, eventScope},
	}
)

// access is what one node says about a feature.
type access struct {
	feature string
	on      string   // names the node, if there are others
	missing []string // commands that the server lacks
	denied  []string // words that the user's rule lacks
	untold  bool     // the server does not tell about rights
}

func (x *exam) access(ctx context.Context, n *node, f feature) (a access, err error) {
	s := f.scope(x.ns.Options.Namespace)
	answers, err := support.Ask(ctx, n.run, nil, f.commands, s.key, s.channel)
	if err != nil {
		return a, fmt.Errorf("%w%s", err, n.on)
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
	a.feature, a.on, a.missing = f.name, n.on, support.MissingNames(answers)
	return a, nil
}

// askRights asks each node about each feature, because a Cluster does not share its users.
func (x *exam) askRights(ctx context.Context) (all []access, err error) {
	features := append([]feature{stores}, extras...)
	if x.ns.Runner.Cluster() {
		features[0].commands += "," + clusterCommands
	}
	for _, f := range features {
		for _, n := range x.nodes {
			a, err := x.access(ctx, n, f)
			if err != nil {
				return nil, err
			}
			all = append(all, a)
		}
	}
	if len(all) == 0 {
		return nil, errNoNode
	}
	return all, nil
}

// commands is apart from acl, because no rule mends a command that the server lacks.
func (x *exam) commands(context.Context) error {
	all, err := x.rights()
	if errors.Is(err, store.ErrUnsupported) {
		return x.find(Danger, enableRemedy, "the server runs no scripts: %v", err)
	} else if err != nil {
		return err
	}
	var lacks []string
	for _, a := range all {
		if missing := strings.Join(a.missing, ", "); missing != "" && a.feature == stores.name {
			return x.find(Danger, enableRemedy, "the server lacks %s%s, which the stores need", missing, a.on)
		} else if missing != "" {
			lacks = append(lacks, missing+" (for "+a.feature+")")
		}
	}
	if len(lacks) > 0 {
		return x.find(OK, enableRemedy, "the server has what the stores need, but lacks %s", strings.Join(slices.Compact(lacks), "; "))
	}
	return x.find(OK, "", "the server has the commands of every feature")
}

func (x *exam) acl(context.Context) error {
	all, err := x.rights()
	if errors.Is(err, store.ErrDenied) {
		return x.find(Danger, "Add +eval +evalsha to its rule, and run doctor again.", "this user cannot write or purge: %v", err)
	} else if err != nil {
		return err
	}
	var barred []string
	for _, a := range all {
		switch {
		case x.emulated():
			return x.find(OK, "", "the server has no ACLs")
		case a.untold:
			return x.find(Unknown, "Compare its rule with the ACL section of docs/operations.md.", "the server does not tell a script about this user's rights")
		case len(a.denied) > 0 && a.feature == stores.name:
			return x.find(Danger, "Add to its rule, with ACL SETUSER: "+strings.Join(a.denied, " "), "this user lacks %s%s that the stores need", count(len(a.denied), "right", "rights"), a.on)
		case len(a.denied) > 0:
			barred = append(barred, a.feature)
		}
	}
	if len(barred) > 0 {
		return x.find(OK, "If it needs those, add their rights from the ACL section of docs/operations.md.", "this user may use the stores, but not %s", strings.Join(slices.Compact(barred), ", "))
	}
	return x.find(OK, "", "this user has the rights for every feature")
}
