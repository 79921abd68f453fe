package engine

import "github.com/tagevict/tagevict/internal/redis/runner"

var (
	tagSetPurgeScript = runner.Load("tagset/purge.lua")
	lazyPurgeScript   = runner.Load("lazy/purge.lua")
)

// purgeKind is how the two stores differ in purges.
type purgeKind interface {
	// purgeScript returns the script of a purge's first step.
	purgeScript() *runner.Script

	// findsEntries reports whether a purge visits the entries that it ends. If
	// not, it can neither count them nor purge them softly.
	findsEntries() bool
}

func (tagSetKind) purgeScript() *runner.Script { return tagSetPurgeScript }
func (tagSetKind) findsEntries() bool          { return true }

func (lazyKind) purgeScript() *runner.Script { return lazyPurgeScript }
func (lazyKind) findsEntries() bool          { return false }
