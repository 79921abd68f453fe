package engine

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/support"
)

var probeScript = runner.Load("store/probe.lua")

// checkServer returns ErrUnsupported, with the remedy, unless the server can do
// what the engine will ask of it. A right that the user lacks is no such error:
// it fails only the calls that need it.
func (e *Engine) checkServer(ctx context.Context) (miniredis bool, err error) {
	msg, err := e.run.Do(ctx, runner.Call{Script: probeScript, Keys: e.shards[0].keys[:1], Repeatable: true})
	if errors.Is(err, tagevict.ErrUnsupported) {
		return false, fmt.Errorf("need Redis 7.0 or later, or Valkey, with Lua scripts: %w", err)
	}
	if err != nil {
		return false, err
	}
	reply, _ := msg.ToArray()
	if len(reply) != 2 {
		return false, fmt.Errorf("%w: its scripts give wrong replies", tagevict.ErrUnsupported)
	}
	refusal, _ := reply[0].ToString()
	miniredis, _ = reply[1].AsBool()
	if err := e.checkCommands(ctx); err != nil {
		return false, err
	}
	if refusal != "" && !runner.Denied(refusal) {
		return false, fmt.Errorf("%w: it refuses keys that a script has not declared (%s); allow them, on Dragonfly with --default_lua_flags=allow-undeclared-keys, or use Redis or Valkey",
			tagevict.ErrUnsupported, refusal)
	}
	return miniredis, e.run.CheckWait(ctx, e.config.WaitReplicas)
}

func (e *Engine) checkCommands(ctx context.Context) error {
	answers, err := support.Ask(ctx, e.run, e.shards[0].keys[:1], support.Scripts, e.space.Record(), e.channel)
	if missing := support.MissingNames(answers); len(missing) > 0 {
		return fmt.Errorf("%w: it lacks %s; the scripts need Redis 7.0 or later, or Valkey, with these commands neither disabled nor renamed",
			tagevict.ErrUnsupported, strings.Join(missing, ", "))
	}
	return err
}
