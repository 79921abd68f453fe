package main

import (
	"cmp"
	"context"
	"os/user"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// noHistory is the engine.Config.HistoryBytes of a command that calls
// addToHistory, so that its work on several stores is one record.
const noHistory = -1

// actor says in the history who ran the command.
func (a *app) actor() string {
	name := a.getenv("USER")
	if account, err := user.Current(); err == nil {
		name = account.Username
	}
	return cmp.Or(a.getenv("TAGCTL_ACTOR"), purgehistory.Actor(cmp.Or(name, "tagctl")))
}

// reasonText is the value of --reason.
type reasonText string

func reasonFlag(cmd *cobra.Command, reason *reasonText) {
	cmd.Flags().Var(reason, "reason", "say why, as `TEXT` for the history")
}

func (r *reasonText) String() string { return string(*r) }
func (r *reasonText) Type() string   { return "string" }

func (r *reasonText) Set(text string) error {
	if len(text) > purgehistory.MaxText {
		return usagef("it must be at most %d bytes, got %d", purgehistory.MaxText, len(text))
	}
	*r = reasonText(text)
	return nil
}

// addToHistory records what a command has done, even an interrupted one. It
// only warns of a failure. Call it once connected.
func (a *app) addToHistory(ctx context.Context, reason reasonText, change purgehistory.Change) {
	history := purgehistory.NewWriter(purgehistory.Config{
		Runner: runner.New(a.client, a.timeout), Namespace: a.namespace, Actor: a.actor(), Logger: a.logger(),
	})
	defer history.Close()
	history.Add(tagevict.WithReason(ctx, string(reason)), change)
}

// storeExists is for deciding whether to record, so it does not report faults.
func storeExists(ctx context.Context, store *engine.Engine) bool {
	used, _ := store.Exists(ctx)
	return used
}
