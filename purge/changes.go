package purge

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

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
	log, err := p.readChangeLog(ctx, "from", strconv.FormatInt(since.UnixMicro(), 10))
	if err != nil {
		return Changes{}, fmt.Errorf("purge: read changes: %w", err)
	}
	return log.changes(since.UnixMicro()), nil
}

// ChangedSince reports whether an event of the entity was published at or after
// since, by the server's clock. It errs towards true, which is also the answer
// if the change log does not reach back that far, and beside an error.
func (p *PubSub) ChangedSince(ctx context.Context, entityType, id string, since time.Time) (bool, error) {
	// The tag keeps the check to the type and the ID.
	if err := (Event{Type: entityType, ID: id, Tags: []string{"-"}}).check(); err != nil {
		return true, fmt.Errorf("purge: read changes: %w", err)
	}
	log, err := p.readChangeLog(ctx, "of", member(kindEntity, entityType, id), member(kindTagged, entityType, id))
	if err != nil {
		return true, fmt.Errorf("purge: read changes: %w", err)
	}
	return log.floor >= since.UnixMicro(), nil
}

// position is a time of the change log in microseconds, and the run of the server
// that gave it.
type position struct {
	time  int64
	runID string
}

// changeLogReply is the reply of changes.lua.
type changeLogReply struct {
	position
	floor   int64
	members []string
}

func (p *PubSub) readChangeLog(ctx context.Context, args ...string) (log changeLogReply, err error) {
	reply, err := p.runner.Do(ctx, runner.Call{Script: changesScript, Keys: changesKeys, Args: args, Repeatable: true})
	if err != nil {
		return log, err
	}
	values, _ := reply.ToArray()
	log.time, _ = values[0].AsInt64()
	log.runID, _ = values[1].ToString()
	log.floor, _ = values[2].AsInt64()
	log.members, err = values[3].AsStrSlice()
	return log, err
}

func (log changeLogReply) changes(since int64) Changes {
	// A time that the server has not reached is from another clock.
	changes := Changes{Until: time.UnixMicro(log.time), Complete: log.floor < since && since <= log.time}
	for _, member := range log.members {
		if event, ok := eventOf(member); ok {
			changes.Events = append(changes.Events, event)
		}
	}
	return changes
}
