package doctor

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/support"
	"github.com/tagevict/tagevict/internal/store"
)

const (
	// These are the base rule and the Cluster's in the ACL section of docs/operations.md.
	storeCommands   = "eval s 0, evalsha s 0, info, ping, scan 0, subscribe C," + support.Scripts
	clusterCommands = ",cluster slots, cluster shards, asking"

	enableRemedy = "No ACL rule mends this. Remove the server's rename-command setting, or choose a service that has the command."
)

// askRights asks a node about each command of the stores. A Cluster does not share its users.
func (x *exam) askRights(ctx context.Context, n *node) ([]support.Answer, error) {
	commands, space := storeCommands, keyname.TagSets(x.ns.Options.Namespace)
	if x.ns.Runner.Cluster() {
		commands += clusterCommands
	}
	return support.Ask(ctx, n.run, nil, commands, space.Record(), space.Channel())
}

// commands is apart from acl, because no rule mends a command that the server lacks.
func (x *exam) commands(ctx context.Context) error {
	if len(x.nodes) == 0 {
		return errNoNode
	}
	for _, n := range x.nodes {
		answers, err := x.askRights(ctx, n)
		switch missing := support.MissingNames(answers); {
		case errors.Is(err, store.ErrUnsupported):
			return x.find(Danger, enableRemedy, "the server runs no scripts%s: %v", n.on, err)
		case err != nil:
			return err
		case len(missing) > 0:
			return x.find(Danger, enableRemedy, "the server lacks %s%s, which the stores need", strings.Join(missing, ", "), n.on)
		}
	}
	return x.find(OK, "", "the server has the commands that the stores need")
}

func (x *exam) acl(ctx context.Context) error {
	if len(x.nodes) == 0 {
		return errNoNode
	} else if x.emulated() {
		return x.find(OK, "", "the server has no ACLs")
	}
	for _, n := range x.nodes {
		answers, err := x.askRights(ctx, n)
		switch denied := x.deniedRights(answers); {
		case errors.Is(err, store.ErrDenied):
			return x.find(Danger, "Add +eval +evalsha to its rule, and run doctor again.", "this user cannot write or purge%s: %v", n.on, err)
		case err != nil:
			return err
		case slices.ContainsFunc(answers, func(a support.Answer) bool { return a.Verdict == support.Present }):
			return x.find(Unknown, "Compare its rule with the ACL section of docs/operations.md.", "the server does not tell a script about this user's rights")
		case len(denied) > 0:
			return x.find(Danger, "Add to its rule, with ACL SETUSER: "+strings.Join(denied, " "), "this user lacks %s%s that the stores need", count(len(denied), "right", "rights"), n.on)
		}
	}
	return x.find(OK, "", "this user has the rights that the stores need")
}

// deniedRights returns the words that the user's rule lacks. The server does not say
// whether it minds a command or its key, so if no command reaches the key it may be either.
func (x *exam) deniedRights(answers []support.Answer) (rights []string) {
	for _, a := range answers {
		if a.Verdict == support.Denied && a.Words[0] == "cluster" {
			rights = append(rights, "+cluster|"+a.Words[1])
		} else if a.Verdict == support.Denied {
			rights = append(rights, "+"+a.Words[0])
		}
	}
	reaches := func(placeholder string) bool {
		return slices.ContainsFunc(answers, func(a support.Answer) bool {
			return a.Verdict != support.Denied && slices.Contains(a.Words, placeholder)
		})
	}
	pattern := keyname.Namespace(x.ns.Options.Namespace) + "*"
	if !reaches("K") {
		rights = append(rights, "~"+pattern)
	}
	if !reaches("C") {
		rights = append(rights, "&"+pattern)
	}
	return rights
}
