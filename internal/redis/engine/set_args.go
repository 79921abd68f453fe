package engine

import "strconv"

// worthSharing is how many entries of a batch must carry a tag before one SADD
// for all saves more than its extra arguments cost.
const worthSharing = 4

// tagUse is a tag's part in one batch of writes.
type tagUse struct {
	tag    string
	count  int  // entries that carry it
	shared bool // it is given once for all of them
	next   int  // where in the arguments the next of their keys goes; 0 if they are not listed
}

// appendSets appends the writes in the layout of lib/set_entries.lua, which needs one
// SADD for a tag that many of them share, and returns their distinct tags too. staged
// has the name of every write's staged entry, or is empty.
func appendSets(args []string, writes []*write, staged []string) ([]string, []tagUse) {
	uses, order := countTags(writes)

	args = append(args, strconv.Itoa(len(writes)), "", Flag(len(staged) > 0))
	shared, sharedAt := 0, len(args)-2
	for _, w := range writes {
		args = append(args, w.key)
	}
	args = append(args, staged...)
	for _, w := range writes[len(staged):] {
		args = append(args, w.data)
	}
	for i := range uses {
		switch use := &uses[i]; {
		case use.count == len(writes) && use.count > 1:
			args = append(args, use.tag, "0")
			use.shared, shared = true, shared+1
		case use.count >= worthSharing:
			args = append(args, use.tag, strconv.Itoa(use.count))
			use.shared, use.next, shared = true, len(args), shared+1
			args = append(args, make([]string, use.count)...)
		}
	}
	args[sharedAt] = strconv.Itoa(shared)

	var own []string
	var run struct{ at, entries, tags int }
	for _, w := range writes {
		own = own[:0]
		for range w.tags {
			use := &uses[order[0]]
			if order = order[1:]; !use.shared {
				own = append(own, use.tag)
			} else if use.next > 0 {
				args[use.next] = w.key
				use.next++
			}
		}
		if run.entries == 0 || run.tags != len(own) || args[run.at] != w.millis {
			run.at, run.entries, run.tags = len(args), 0, len(own)
			args = append(args, w.millis, "", strconv.Itoa(len(own)))
		}
		run.entries++
		args[run.at+1] = strconv.Itoa(run.entries)
		args = append(args, own...)
	}
	return args, uses
}

// countTags returns the distinct tags and, for each tag of each write in turn,
// its index among them.
func countTags(writes []*write) (uses []tagUse, order []int) {
	uses, order = make([]tagUse, 0, 3*len(writes)), make([]int, 0, 3*len(writes))
	index := make(map[string]int, 3*len(writes))
	for _, w := range writes {
		for _, tag := range w.tags {
			i, ok := index[tag]
			if !ok {
				i, uses = len(uses), append(uses, tagUse{tag: tag})
				index[tag] = i
			}
			uses[i].count++
			order = append(order, i)
		}
	}
	return uses, order
}
