package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var rightsScript = runner.Load("doctor/rights.lua")

// feature is one rule of the ACL section of docs/operations.md, to which a test
// holds it.
type feature struct {
	name string

	// commands are separated by commas, and have arguments of the right number.
	// K stands for a key and C for a channel.
	commands string

	// events says that the key and channel are those of events, and not the
	// namespace's.
	events bool
}

var (
	stores = feature{name: "stores", commands: `eval s 0, evalsha s 0, ping, time, scan 0, publish C m, subscribe C,
		exists K, unlink K, rename K K, persist K, pexpire K 1, pexpiretime K, pttl K,
		get K, mget K, getrange K 0 1, strlen K, set K v, hmget K f, hset K f v, hdel K f,
		sadd K m, srem K m, scard K, sismember K m, smismember K m, smembers K, srandmember K, sscan K 0,
		zadd K 1 m, zrem K m, zcard K, zscore K m, zmscore K m, zincrby K 1 m, zrangebyscore K 0 1`}

	clustering = feature{name: "Cluster", commands: "cluster slots, cluster shards, asking"}

	extras = []feature{
		{name: "WaitReplicas", commands: "wait 1 1"},
		{name: "version counters", commands: "del K, incr K"},
		{name: "manifests", commands: "hget K f, hsetnx K f v, hexists K f, hscan K 0, zrangebylex K - +"},
		{name: "pub/sub events", events: true, commands: "publish C m, psubscribe C, zrange K 0 1, zremrangebyrank K 0 1"},
		{name: "streams", events: true, commands: `del K, hget K f, hkeys K, xadd K * f v, xrange K - +, xack K g 0, xpending K g,
			xread STREAMS K 0, xreadgroup GROUP g c STREAMS K >, xautoclaim K g c 0 0, xinfo stream K, xinfo groups K, xinfo consumers K g,
			xgroup create K g 0, xgroup destroy K g, xgroup delconsumer K g c`},
	}
)

// probe is a command to ask about, and the word of an ACL rule that allows it.
type probe struct {
	command, right string
	scope          string // the word that allows its key or channel, if it has one
}

func (f feature) probes(namespace string) (probes []probe) {
	space, prefix := keyname.TagSets(namespace), keyname.Namespace(namespace)
	key, keys, channel, channels := space.Record(), "~"+prefix+"*", space.Channel(), "&"+prefix+"*"
	if f.events {
		key, keys, channel, channels = keyname.Changes, "~"+keyname.EventsRoot+"*", keyname.EventChannels, "&"+keyname.EventChannels
	}
	for command := range strings.SplitSeq(f.commands, ",") {
		words := strings.Fields(command)
		p := probe{right: "+" + words[0]}
		if slices.Contains([]string{"cluster", "xinfo", "xgroup"}, words[0]) {
			p.right += "|" + words[1]
		}
		for i, word := range words {
			switch word {
			case "K":
				words[i], p.scope = key, keys
			case "C":
				words[i], p.scope = channel, channels
			}
		}
		p.command = strings.Join(words, " ")
		probes = append(probes, p)
	}
	return probes
}

var errNoACL = errors.New("the server has no ACLs")

// lacking returns the words that the user's rule on one node lacks for a feature.
func (x *exam) lacking(ctx context.Context, n *node, f feature) (words []string, err error) {
	probes := f.probes(x.Namespace)
	call := runner.Call{Script: rightsScript, Repeatable: true}
	for _, p := range probes {
		call.Args = append(call.Args, p.command)
	}
	msg, err := n.run.Do(ctx, call)
	if err != nil {
		return nil, err
	}
	allowed, _ := msg.AsIntSlice()
	if len(allowed) != len(probes) {
		return nil, errNoACL
	}
	reached := map[string]bool{"": true}
	for i, p := range probes {
		reached[p.scope] = reached[p.scope] || allowed[i] == 1
	}
	for i, p := range probes {
		if allowed[i] == 1 {
			continue
		}
		// The server does not say whether it minds the command or its key. If
		// no command reaches the key, it may be either.
		if !reached[p.scope] && !slices.Contains(words, p.scope) {
			words = append(words, p.scope)
		}
		words = append(words, p.right)
	}
	return words, nil
}

// rights checks each node, because a Cluster does not share its users.
func (x *exam) rights(ctx context.Context) Finding {
	const check = "acl"
	essential := stores
	if x.run.Cluster() {
		essential.commands += "," + clustering.commands
	}
	var barred []string
	for _, n := range x.living() {
		words, err := x.lacking(ctx, n, essential)
		switch {
		case errors.Is(err, errNoACL):
			return Finding{check, OK, err.Error(), ""}
		case errors.Is(err, tagevict.ErrDenied):
			return Finding{
				check, Danger, "this user cannot write or purge" + x.on(n) + ": " + err.Error(),
				"Add +eval +evalsha to its rule, and run doctor again.",
			}
		case err != nil:
			return unknown(check, err)
		case len(words) > 0:
			return Finding{
				check, Danger, fmt.Sprintf("this user lacks %s%s that the stores need", count(len(words), "right", "rights"), x.on(n)),
				"Add to its rule, with ACL SETUSER: " + strings.Join(words, " "),
			}
		}
		for _, extra := range extras {
			words, err := x.lacking(ctx, n, extra)
			if err != nil {
				return unknown(check, err)
			}
			if len(words) > 0 && !slices.Contains(barred, extra.name) {
				barred = append(barred, extra.name)
			}
		}
	}
	switch {
	case len(x.living()) == 0:
		return unknown(check, errors.New("no node answers"))
	case len(barred) > 0:
		return Finding{
			check, OK, "this user may use the stores, but not " + strings.Join(barred, ", "),
			"If it needs those, add their rights from the ACL section of docs/operations.md.",
		}
	}
	return Finding{check, OK, "this user has the rights for every feature", ""}
}
