package counter

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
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

// parse accepts what the script does.
func parse(text string) (version int64, ok bool) {
	version, err := strconv.ParseInt(text, 10, 64)
	return version, err == nil && text[0] >= '1' && version < 1<<53-1
}

// All returns the version of every scope that has a counter. It scans the
// keyspace and writes nothing.
func (s *Set) All(ctx context.Context) (map[string]int64, error) {
	nodes := []rueidis.Client{s.Runner.Client()}
	if s.Runner.Cluster() {
		nodes = slices.Collect(maps.Values(s.Runner.Client().Nodes()))
	}
	// A replica lists its primary's keys again. That does no harm, because
	// versions are read from primaries.
	var scopes []string
	for _, node := range nodes {
		found, err := s.scan(ctx, runner.New(node, s.Runner.Timeout()))
		if err != nil {
			return nil, err
		}
		scopes = append(scopes, found...)
	}
	return s.Peek(ctx, limits.Distinct(scopes))
}

func (s *Set) scan(ctx context.Context, node *runner.Runner) (scopes []string, err error) {
	prefix := keyname.Counter(s.Namespace, "")
	for cursor := uint64(0); ; {
		args := []string{strconv.FormatUint(cursor, 10), "MATCH", prefix + "*", "COUNT", "1000"}
		msg, err := node.Do(ctx, runner.Call{Command: "SCAN", Args: args, Repeatable: true})
		if err != nil {
			return nil, err
		}
		page, err := msg.AsScanEntry()
		if err != nil {
			return nil, err
		}
		for _, key := range page.Elements {
			if scope := strings.TrimPrefix(key, prefix); limits.Tags(scope) == nil {
				scopes = append(scopes, scope)
			}
		}
		if cursor = page.Cursor; cursor == 0 {
			return scopes, nil
		}
	}
}
