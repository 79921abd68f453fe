package walk

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/runner"
)

const slotCount = 16384

// Keys walks the keys of any slot that start with prefix, and visits the rest
// of their names. prefix must have no brace, and nothing special to a pattern.
//
// confirm is as in a Walker, and may be nil. If it waits for replicas, one key with
// the prefix may be deleted on each node.
func Keys(ctx context.Context, run *runner.Runner, prefix string, confirm *runner.Replication, visit func(names []string) error) error {
	slots := []int{0} // outside a Cluster, one part has all
	for run.Cluster() && len(slots) < slotCount {
		slots = append(slots, len(slots))
	}
	walker := Walker{
		Runner: run, Unit: "slot", Confirm: confirm,
		Command: func(b rueidis.Builder, cursor string) rueidis.Completed {
			return b.Arbitrary("SCAN").Args(cursor, "MATCH", prefix+"*", "COUNT", "1000").Build()
		},
		Held: func(ctx context.Context, conn rueidis.DedicatedClient, slots []int) ([]int, error) {
			return heldSlots(ctx, run, conn, slots)
		},
		Key: func(slot int) string { return keyIn(run, prefix, slot) },
	}
	return walker.Walk(ctx, slots, func(_ []int, keys []string) error {
		for i, key := range keys {
			keys[i] = strings.TrimPrefix(key, prefix)
		}
		return visit(keys)
	})
}

// heldSlots returns those of the slots that the node owns and is not giving away.
// There are too many to probe one by one.
func heldSlots(ctx context.Context, run *runner.Runner, conn rueidis.DedicatedClient, slots []int) (held []int, err error) {
	step, cancel := run.Step(ctx)
	defer cancel()
	nodes, err := conn.Do(step, conn.B().ClusterNodes().Build()).ToString()
	if err != nil {
		return nil, run.Explain(ctx, err)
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

// keyIn finds a key with the prefix in a slot, by trial.
func keyIn(run *runner.Runner, prefix string, slot int) string {
	for i := 0; ; i++ {
		key := prefix + strconv.Itoa(i)
		if command := run.Client().B().Exists().Key(key).Build(); !run.Cluster() || int(command.Slot()) == slot {
			return key
		}
	}
}
