package engine

import (
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var (
	setScript       = runner.Load("tagset/set.lua")
	setOneScript    = runner.Load("tagset/set_one.lua")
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

	// setScript returns a quicker script for writes that are neither fenced nor
	// staged, and appends its arguments. It returns nil if there is none.
	setScript(args []string, writes []*write) (*runner.Script, []string)

	// sweepScript returns nil if there is no index to sweep.
	sweepScript() *runner.Script
}

func (e *Engine) entryKind() entryKind { return e.kind.(entryKind) }

func (tagSetKind) stampsSize(int) int          { return 0 }
func (tagSetKind) writeScript() *runner.Script { return writeScript }
func (tagSetKind) sweepScript() *runner.Script { return sweepScript }

func (tagSetKind) readCheck(verified bool) string {
	if verified {
		return checkSets
	}
	return checkNone
}

func (tagSetKind) setScript(args []string, writes []*write) (*runner.Script, []string) {
	if w := writes[0]; len(writes) == 1 && len(w.tags) <= 1000 {
		return setOneScript, append(append(args, w.key, w.data, w.millis), w.tags...)
	}
	return setScript, appendSets(args, writes)
}

func (lazyKind) readCheck(bool) string       { return checkMarkers }
func (lazyKind) stampsSize(tags int) int     { return entry.StampsSize(tags) }
func (lazyKind) writeScript() *runner.Script { return lazyWriteScript }
func (lazyKind) sweepScript() *runner.Script { return nil }

func (lazyKind) setScript(args []string, _ []*write) (*runner.Script, []string) { return nil, args }
