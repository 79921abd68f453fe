package counter

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/keyname"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/walk"
)

const slotCount = 16384

// BumpAll bumps every counter, and returns the number of bumps. A scope without
// one needs none, since its next counter starts at a new version.
//
// Deleting them would not do: a repeat would find nothing to write, and so could
// not wait for replicas.
func (s *Set) BumpAll(ctx context.Context) (bumps int, err error) {
	prefix := keyname.Counter(s.Namespace, "")
	slots := []int{0} // outside a Cluster, one part has all
	for s.Runner.Cluster() && len(slots) < slotCount {
		slots = append(slots, len(slots))
	}
	walker := walk.Walker{
		Runner: s.Runner, Unit: "slot", Held: s.held, Key: s.keyIn,
		Command: func(b rueidis.Builder, cursor string) rueidis.Completed {
			return b.Arbitrary("SCAN").Args(cursor, "MATCH", prefix+"*", "COUNT", "1000").Build()
		},
	}
	err = walker.Walk(ctx, slots, func(_ []int, keys []string) error {
		var scopes []string
		for _, key := range keys {
			if scope := strings.TrimPrefix(key, prefix); limits.Tags(scope) == nil {
				scopes = append(scopes, scope)
			}
		}
		versions, err := s.Bump(ctx, scopes)
		bumps += len(versions)
		return err
	})
	return bumps, err
}

// held returns those of the slots that the node owns and is not giving away.
// Counters are in every slot, which is too many to probe one by one.
func (s *Set) held(ctx context.Context, conn rueidis.DedicatedClient, slots []int) (held []int, err error) {
	step, cancel := s.Runner.Step(ctx)
	defer cancel()
	nodes, err := conn.Do(step, conn.B().ClusterNodes().Build()).ToString()
	if err != nil {
		return nil, s.Runner.Explain(ctx, err)
	}
	var owned, moving [slotCount]bool
	for line := range strings.Lines(nodes) {
		fields := strings.Fields(line)
		if len(fields) < 8 || !strings.Contains(fields[2], "myself") {
			continue
		}
		// Each is SLOT, FIRST-LAST, or for one on the move [SLOT->-NODE] or
		// [SLOT-<-NODE].
		for _, field := range fields[8:] {
			field, moves := strings.CutPrefix(field, "[")
			from, to, _ := strings.Cut(field, "-")
			if moves {
				to = from
			}
			first, err1 := strconv.ParseUint(from, 10, 14)
			last, err2 := strconv.ParseUint(cmp.Or(to, from), 10, 14)
			if err := cmp.Or(err1, err2); err != nil {
				return nil, fmt.Errorf("read CLUSTER NODES: %w", err)
			}
			for slot := first; slot <= last; slot++ {
				if moves {
					moving[slot] = true
				} else {
					owned[slot] = true
				}
			}
		}
	}
	for _, slot := range slots {
		if owned[slot] && !moving[slot] {
			held = append(held, slot)
		}
	}
	return held, nil
}

// keyIn finds a key of the namespace in a slot, by trial.
func (s *Set) keyIn(slot int) string {
	for i := 0; ; i++ {
		key := keyname.Counter(s.Namespace, strconv.Itoa(i))
		if command := s.Runner.Client().B().Exists().Key(key).Build(); !s.Runner.Cluster() || int(command.Slot()) == slot {
			return key
		}
	}
}
