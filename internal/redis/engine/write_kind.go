package engine

import (
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var (
	setScript       = runner.Load("tagset/set.lua")
	setOneScript    = runner.Load("tagset/set_one.lua")
	fillScript      = runner.Load("tagset/fill.lua")
	writeScript     = runner.Load("tagset/write.lua")
	sweepScript     = runner.Load("tagset/sweep.lua")
	lazyWriteScript = runner.Load("lazy/write.lua")
)

// The checks of scripts/lib/lookup.lua.
const (
	checkNone    = "none"
	checkSets    = "sets"
	checkMarkers = "markers"
)

// entryKind is how the two stores differ in reading and writing entries.
type entryKind interface {
	// readCheck returns the check that a read needs.
	readCheck(verified bool) string

	// stampsSize returns how many bytes the write script adds to the end of an
	// entry with that many tags.
	stampsSize(tags int) int

	// writeScript takes the arguments of scripts/lib/admit.lua.
	writeScript() *runner.Script

	// quickScript returns a script that is quicker than writeScript for these writes,
	// and appends its arguments. It returns nil if there is none.
	quickScript(args []string, b *writeBatch, holdOff bool) (*runner.Script, []string)

	// sweepScript returns nil if there is no index to sweep.
	sweepScript() *runner.Script
}

func (tagSetKind) stampsSize(int) int          { return 0 }
func (tagSetKind) writeScript() *runner.Script { return writeScript }
func (tagSetKind) sweepScript() *runner.Script { return sweepScript }

func (tagSetKind) readCheck(verified bool) string {
	if verified {
		return checkSets
	}
	return checkNone
}

func (tagSetKind) quickScript(args []string, b *writeBatch, holdOff bool) (*runner.Script, []string) {
	first := b.writes[0]
	for _, w := range b.writes {
		if w.large() != first.large() || (w.ticket == "") != (first.ticket == "") {
			return nil, nil
		}
	}
	switch {
	case first.ticket != "":
		if holdOff {
			return nil, nil
		}
		if args, ok := appendFills(args, b.writes, b.staged); ok {
			return fillScript, args
		}
		return nil, nil
	case len(b.writes) == 1 && len(first.tags) <= 1000 && !first.large():
		return setOneScript, append(append(args, first.key, first.data, first.millis), first.tags...)
	}
	args, _ = appendSets(args, b.writes, b.staged)
	return setScript, args
}

func (lazyKind) readCheck(bool) string       { return checkMarkers }
func (lazyKind) stampsSize(tags int) int     { return entry.StampsSize(tags) }
func (lazyKind) writeScript() *runner.Script { return lazyWriteScript }
func (lazyKind) sweepScript() *runner.Script { return nil }

func (lazyKind) quickScript([]string, *writeBatch, bool) (*runner.Script, []string) { return nil, nil }
