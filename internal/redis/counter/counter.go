// Package counter keeps the version counters of a namespace in Redis.
package counter

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	// DefaultTTL is how long an unused counter is kept.
	DefaultTTL = 24 * time.Hour

	// perScript keeps one script to about a millisecond.
	perScript = 100

	// perStep is how many scopes share one round trip and one timeout.
	perStep = 5000

	// waitsPerStep bounds the connections that wait for replicas at once.
	waitsPerStep = 32
)

var versionScript = runner.Load("counter/version.lua")

// Set is the counters of one namespace. Its methods check scopes as tags.
type Set struct {
	Runner    *runner.Runner
	Namespace string        // checked already
	TTL       time.Duration // positive, or NoExpiry
	Replicas  int           // how many must confirm a bump
}

// Read returns the version of each scope, and starts missing counters.
func (s *Set) Read(ctx context.Context, scopes []string) (map[string]int64, error) {
	return s.run(ctx, scopes, false, s.Runner.Replicate(0))
}

// Bump raises each scope's version once, however often it is listed. Beside an
// error, it returns the versions of the bumps that are known to be done.
func (s *Set) Bump(ctx context.Context, scopes []string) (map[string]int64, error) {
	replication := s.Runner.Replicate(s.Replicas)
	versions, err := s.run(ctx, scopes, true, replication)
	return versions, cmp.Or(err, replication.Err())
}

// run leaves out the versions that replication could not confirm, and leaves
// that error to the caller.
func (s *Set) run(ctx context.Context, scopes []string, bump bool, replication *runner.Replication) (map[string]int64, error) {
	if err := limits.Tags(scopes...); err != nil {
		return nil, err
	}
	size := perScript
	if s.Runner.Cluster() {
		size = 1 // each counter has a slot of its own
	}
	callsPerStep := perStep / size
	if bump && s.Replicas > 0 {
		callsPerStep = waitsPerStep
	}
	versions := make(map[string]int64, len(scopes))
	groups := slices.Collect(slices.Chunk(limits.Distinct(scopes), size))
	var failure error
	for step := range slices.Chunk(groups, callsPerStep) {
		calls := make([]runner.Call, len(step))
		for i, group := range step {
			calls[i] = s.call(group, bump)
		}
		done := map[string]int64{}
		for i, reply := range replication.Do(ctx, calls) {
			if err := collect(done, step[i], reply); err != nil && failure == nil {
				failure = fmt.Errorf("scope %s: %w", limits.Quote(step[i][0]), err)
			}
		}
		if replication.Err() == nil {
			maps.Copy(versions, done)
		}
		// With one node down, the others' bumps still matter. With none
		// answering, each further step would only wait out its timeout.
		if failure != nil && (!bump || len(done) == 0) {
			break
		}
	}
	return versions, failure
}

func (s *Set) call(scopes []string, bump bool) runner.Call {
	// A second bump invalidates no more than the first.
	call := runner.Call{Script: versionScript, Args: []string{"0", "0"}, Repeatable: true}
	if bump {
		call.Args[0] = "1"
	}
	if s.TTL != limits.NoExpiry {
		call.Args[1] = strconv.FormatInt(limits.Millis(s.TTL), 10)
	}
	for _, scope := range scopes {
		call.Keys = append(call.Keys, keyname.Counter(s.Namespace, scope))
		call.Args = append(call.Args, strconv.FormatInt(rand.Int64N(1<<52), 10))
	}
	return call
}

func collect(versions map[string]int64, scopes []string, reply runner.Reply) error {
	if reply.Err != nil {
		return reply.Err
	}
	numbers, err := reply.Message.AsIntSlice()
	if err != nil {
		return err
	}
	if len(numbers) != len(scopes) {
		return fmt.Errorf("got %d versions for %d scopes", len(numbers), len(scopes))
	}
	for i, scope := range scopes {
		versions[scope] = numbers[i]
	}
	return nil
}
