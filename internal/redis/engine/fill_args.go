package engine

import (
	"strconv"
	"strings"
)

// holderTicket is a lease holder's ticket, taken apart; see scripts/lib/ticket.lua.
type holderTicket struct {
	time  uint64
	epoch uint64
	lease string // generation:holder
}

func parseHolderTicket(token string) (t holderTicket, ok bool) {
	time, rest, _ := strings.Cut(token, ":")
	epoch, lease, _ := strings.Cut(rest, ":")
	_, holder, _ := strings.Cut(lease, ":")
	var timeErr, epochErr error
	t.time, timeErr = strconv.ParseUint(time, 10, 64)
	t.epoch, epochErr = strconv.ParseUint(epoch, 10, 64)
	t.lease = lease
	return t, timeErr == nil && epochErr == nil && holder != ""
}

// appendFills appends the writes in the layout of tagset/fill.lua. It reports false
// if that script cannot take them.
func appendFills(args []string, writes []*write, staged []string) ([]string, bool) {
	leases, seen := make([]string, len(writes)), make(map[string]bool, len(writes))
	var oldest holderTicket
	for i, w := range writes {
		t, ok := parseHolderTicket(w.ticket)
		if !ok || seen[w.key] || len(w.tags) > 1000 || i > 0 && t.epoch != oldest.epoch {
			return nil, false
		}
		if i == 0 || t.time < oldest.time {
			oldest = t
		}
		leases[i], seen[w.key] = t.lease, true
	}
	args, uses := appendSets(args, writes, staged)
	args = append(args, leases...)
	for _, use := range uses {
		args = append(args, "#"+use.tag)
	}
	return append(args, strconv.Itoa(len(uses)), strconv.FormatUint(oldest.time, 10), strconv.FormatUint(oldest.epoch, 10)), true
}
