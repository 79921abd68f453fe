package purge

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

const changesPage = 1000

var (
	changesScript = runner.Load("events/changes.lua")
	changesKeys   = []string{keyname.Changes}
)

// A member of the change log is a kind, the entity type, a newline, which no type
// contains, and then:
const (
	kindEntity = "e" // the ID: an event without tags
	kindTagged = "x" // the ID: an event with tags, which have members of their own
	kindTag    = "t" // the ID's length, a colon, the ID and one tag
)

func member(kind, entityType, rest string) string { return kind + entityType + "\n" + rest }

func appendMembers(members []string, e Event) []string {
	if len(e.Tags) == 0 {
		return append(members, member(kindEntity, e.Type, e.ID))
	}
	members = append(members, member(kindTagged, e.Type, e.ID))
	prefix := member(kindTag, e.Type, strconv.Itoa(len(e.ID))+":"+e.ID)
	for _, tag := range e.Tags {
		members = append(members, prefix+tag)
	}
	return members
}

// eventOf returns the event that a member stands for, if it stands for one.
func eventOf(member string) (e Event, ok bool) {
	head, rest, _ := strings.Cut(member, "\n")
	if e.Type, ok = strings.CutPrefix(head, kindEntity); ok {
		e.ID = rest
	} else if e.Type, ok = strings.CutPrefix(head, kindTag); ok {
		length, rest, _ := strings.Cut(rest, ":")
		n, err := strconv.Atoi(length)
		if err != nil || n < 0 || n > len(rest) {
			return Event{}, false
		}
		e.ID, e.Tags = rest[:n], []string{rest[n:]}
	}
	return e, ok && e.check() == nil
}

// Changes is what the change log holds about a span of time.
type Changes struct {
	// Events has one event for each entity that changed, and for each tag that
	// an event listed, oldest first. They have no Reason and no
	// SoftUntil, so a subscriber that catches up purges hard.
	Events []Event

	// Until is the end of the span by the server's clock: the time to ask from
	// next. It does not go back when that clock does.
	Until time.Time

	// Complete is false if the change log does not reach back far enough, so that
	// anything may have changed.
	Complete bool
}

// Changes lists what was published from since on, by the server's clock. It is
// the way to poll instead of subscribing. Events that were published without
// this package are not recorded.
func (p *PubSub) Changes(ctx context.Context, since time.Time) (Changes, error) {
	var changes Changes
	needed := since.UnixMicro()
	from, to := strconv.FormatInt(needed, 10), "+inf"
	for first := true; ; first = false {
		page, err := p.readChangeLog(ctx, "page", from, to, strconv.Itoa(changesPage))
		if err != nil {
			return Changes{}, fmt.Errorf("purge: read changes: %w", err)
		}
		if first {
			// A time that the server has not reached is from another clock.
			changes.Until, changes.Complete = time.UnixMicro(page.now), needed <= page.now
			to = strconv.FormatInt(page.now, 10)
		}
		changes.Complete = changes.Complete && page.floor < needed
		for pair := range slices.Chunk(page.found, 2) {
			if event, ok := eventOf(pair[0]); ok {
				changes.Events = append(changes.Events, event)
			}
		}
		if len(page.found) < 2*changesPage {
			return changes, nil
		}
		last, err := parseScore(page.found[len(page.found)-1])
		if err != nil {
			return Changes{}, fmt.Errorf("purge: read changes: %w", err)
		}
		needed = last + 1
		from = strconv.FormatInt(needed, 10)
	}
}

// ChangedSince reports whether an event of the entity was published at or after
// since, by the server's clock. It errs towards true, which is also the answer
// if the change log does not reach back that far, and beside an error.
func (p *PubSub) ChangedSince(ctx context.Context, entityType, id string, since time.Time) (bool, error) {
	// The tag keeps the check to the type and the ID.
	if err := (Event{Type: entityType, ID: id, Tags: []string{"-"}}).check(); err != nil {
		return true, fmt.Errorf("purge: read changes: %w", err)
	}
	log, err := p.readChangeLog(ctx, "scores", member(kindEntity, entityType, id), member(kindTagged, entityType, id))
	if err != nil {
		return true, fmt.Errorf("purge: read changes: %w", err)
	}
	latest := log.floor
	for _, text := range log.found {
		if score, err := parseScore(text); err == nil {
			latest = max(latest, score)
		}
	}
	return latest >= since.UnixMicro(), nil
}

// changeLogReply is the reply of changes.lua.
type changeLogReply struct {
	now, floor int64
	runID      string
	found      []string
}

func (p *PubSub) readChangeLog(ctx context.Context, args ...string) (reply changeLogReply, err error) {
	message, err := p.runner.Do(ctx, runner.Call{Script: changesScript, Keys: changesKeys, Args: args, Repeatable: true})
	if err != nil {
		return reply, err
	}
	r := readFields(message)
	now, floor := r.text(), r.text()
	if reply.runID, reply.found = r.text(), r.texts(); r.err != nil {
		return reply, r.err
	}
	if reply.now, err = parseScore(now); err == nil {
		reply.floor, err = parseScore(floor)
	}
	return reply, err
}

func parseScore(text string) (int64, error) {
	score, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return 0, fmt.Errorf("%w: %w", tagevict.ErrFormat, err)
	}
	return int64(score), nil
}
