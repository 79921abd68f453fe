// Package support asks a server which commands it has, and which of them the
// user may run.
package support

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
)

// Commands is a list separated by commas. Each command has arguments of the
// right number, of which K stands for a key and C for a channel.
type Commands string

// Scripts is what the stores' scripts call. A test holds it to the ACL rule in
// docs/operations.md.
const Scripts Commands = `time, publish C m,
	exists K, unlink K, rename K K, persist K, pexpire K 1, pexpiretime K, pttl K,
	get K, mget K, getrange K 0 1, setrange K 0 v, strlen K, set K v, hmget K f, hset K f v,
	sadd K m, srem K m, scard K, sismember K m, smismember K m, smembers K, srandmember K, sscan K 0,
	zadd K 1 m, zrem K m, zcard K, zscore K m, zmscore K m, zincrby K 1 m, zrangebyscore K 0 1`

// Verdict is what the server says about a command.
type Verdict string

// The verdicts.
const (
	Allowed Verdict = "allowed"
	Denied  Verdict = "denied"  // for the command, or for its key or channel
	Missing Verdict = "missing" // the server lacks it, or it was renamed
	Present Verdict = "present" // the server has it, and does not tell about rights
)

// Answer is the verdict on one command.
type Answer struct {
	Words   []string // as in the list
	Verdict Verdict
}

var script = runner.Load("store/commands.lua")

// Ask returns an answer for each command, with key for K and channel for C. On a
// Cluster, route may hold a key that chooses the node.
func Ask(ctx context.Context, run *runner.Runner, route []string, commands Commands, key, channel string) (answers []Answer, err error) {
	call, fill := runner.Call{Script: script, Keys: route, Repeatable: true}, strings.NewReplacer(" K", " "+key, " C", " "+channel)
	for command := range strings.SplitSeq(string(commands), ",") {
		call.Args, answers = append(call.Args, fill.Replace(command)), append(answers, Answer{Words: strings.Fields(command)})
	}
	msg, err := run.Do(ctx, call)
	if err != nil {
		return nil, err
	}
	verdicts, _ := msg.AsStrSlice()
	if len(verdicts) != len(answers) {
		return nil, fmt.Errorf("%w: its scripts give wrong replies", store.ErrUnsupported)
	}
	for i, verdict := range verdicts {
		answers[i].Verdict = Verdict(verdict)
	}
	return answers, nil
}

// MissingNames returns the names, in capitals, of the commands that are Missing.
func MissingNames(answers []Answer) (names []string) {
	for _, answer := range answers {
		name := strings.ToUpper(answer.Words[0])
		if answer.Verdict == Missing && (len(names) == 0 || names[len(names)-1] != name) {
			names = append(names, name)
		}
	}
	return names
}

// DeniedRights returns the ACL words for the commands that are Denied.
func DeniedRights(answers []Answer) (rights []string) {
	for _, answer := range answers {
		if answer.Verdict == Denied {
			rights = append(rights, "+"+answer.Words[0])
		}
	}
	return slices.Compact(rights)
}
