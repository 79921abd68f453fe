package counter

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/walk"
)

// Peek returns the versions of those scopes that have a counter. It writes
// nothing.
func (s *Set) Peek(ctx context.Context, scopes []string) (map[string]int64, error) {
	if err := limits.Tags(scopes...); err != nil {
		return nil, err
	}
	versions := make(map[string]int64, len(scopes))
	for step := range slices.Chunk(scopes, perStep) {
		calls := make([]runner.Call, len(step))
		for i, scope := range step {
			calls[i] = runner.Call{Command: "GET", Keys: []string{keyname.Counter(s.Namespace, scope)}, Repeatable: true}
		}
		for i, reply := range s.Runner.DoAll(ctx, calls) {
			if reply.Err != nil && !strings.HasPrefix(reply.Err.Error(), "WRONGTYPE") {
				return nil, fmt.Errorf("scope %s: %w", limits.Quote(step[i]), reply.Err)
			}
			text, _ := reply.Message.ToString()
			if version, ok := parse(text); ok {
				versions[step[i]] = version
			}
		}
	}
	return versions, nil
}

// parse accepts the same texts as counter/version.lua.
func parse(text string) (version int64, ok bool) {
	version, err := strconv.ParseInt(text, 10, 64)
	return version, err == nil && text[0] >= '1' && version < 1<<53-1
}

// All returns the version of every scope that has a counter. It scans the
// keyspace and writes nothing.
func (s *Set) All(ctx context.Context) (map[string]int64, error) {
	prefix := keyname.Counter(s.Namespace, "")
	var scopes []string
	err := walk.EveryNode(ctx, s.Runner, prefix, func(key string) {
		if scope := strings.TrimPrefix(key, prefix); limits.Tags(scope) == nil {
			scopes = append(scopes, scope)
		}
	})
	if err != nil {
		return nil, fmt.Errorf("list the counters %w", err)
	}
	// The versions are read from primaries, whichever node listed the key.
	return s.Peek(ctx, limits.Distinct(scopes))
}
