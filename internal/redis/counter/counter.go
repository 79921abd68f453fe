// Package counter keeps the version counters of a namespace in Redis.
package counter

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/origin"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

const (
	// DefaultTTL is how long an unused counter is kept.
	DefaultTTL = 24 * time.Hour

	// perStep is how many scopes share one round trip and one timeout.
	perStep = 5000

	// waitsPerStep bounds the connections that wait for replicas at once.
	waitsPerStep = 32
)

// The modes of counter/version.lua.
const (
	read = "read"
	bump = "bump"
	peek = "peek"
)

var versionScript = runner.Load("counter/version.lua")

// Set is the counters of one namespace. Its methods take scopes that are valid tags.
type Set struct {
	origin.Guard
	Namespace string        // checked already
	TTL       time.Duration // positive, or NoExpiry
}

// Read returns the version of each scope, and starts missing counters.
func (s *Set) Read(ctx context.Context, scopes []string) (map[string]int64, error) {
	return s.run(ctx, scopes, read, s.Runner.Replicate(0))
}

// Peek returns the versions of those scopes that have a counter. It changes none.
func (s *Set) Peek(ctx context.Context, scopes []string) (map[string]int64, error) {
	return s.run(ctx, scopes, peek, s.Runner.Replicate(0))
}

// Bump changes each scope's version once, however often it is listed. Beside an
// error, it returns the versions of the bumps that are known to be done.
func (s *Set) Bump(ctx context.Context, scopes []string) (map[string]int64, error) {
	replication := s.Runner.Replicate(s.WaitReplicas)
	versions, err := s.run(ctx, scopes, bump, replication)
	return versions, cmp.Or(err, replication.Err())
}

// run leaves out the versions that replication could not confirm, and leaves
// that error to the caller.
func (s *Set) run(ctx context.Context, scopes []string, mode string, replication *runner.Replication) (versions map[string]int64, failure error) {
	callsPerStep := perStep / s.KeysPerScript()
	if mode == bump && s.WaitReplicas > 0 {
		callsPerStep = waitsPerStep
	}
	versions = make(map[string]int64, len(scopes))
	distinct := slices.DeleteFunc(slices.Clone(scopes), func(scope string) bool {
		_, seen := versions[scope]
		versions[scope] = 0
		return seen
	})
	clear(versions)
	for step := range slices.Chunk(slices.Collect(slices.Chunk(distinct, s.KeysPerScript())), callsPerStep) {
		calls := make([]runner.Call, len(step))
		for i, group := range step {
			calls[i] = s.call(group, mode)
		}
		answered := false
		for i, reply := range s.Do(ctx, replication, calls) {
			if answered = answered || reply.Err == nil; reply.Err != nil && failure == nil {
				failure = fmt.Errorf("scope %s: %w", limits.Quote(step[i][0]), reply.Err)
			}
			for j := range reply.Values {
				if version, _ := reply.Values[j].AsInt64(); version != 0 && replication.Err() == nil {
					versions[step[i][j]] = version
				}
			}
		}
		// With one node down, the others' bumps still matter. With none
		// answering, each further step would only wait out its timeout.
		if failure != nil && (mode != bump || !answered) {
			break
		}
	}
	return versions, failure
}

func (s *Set) call(scopes []string, mode string) runner.Call {
	keys, ttl := make([]string, len(scopes)), "0"
	for i, scope := range scopes {
		keys[i] = keyname.Counter(s.Namespace, scope)
	}
	if s.TTL != limits.NoExpiry {
		ttl = strconv.FormatInt(limits.Millis(s.TTL), 10)
	}
	call := s.Call(versionScript, keys, mode, ttl, strconv.FormatInt(rand.Int64N(1<<52), 10))
	call.Repeatable = true // a second bump invalidates no more than the first
	return call
}
