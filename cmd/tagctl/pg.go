package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/purge/webhook"
)

func pgCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pg",
		Short: "Manage the outbox that turns PostgreSQL commits into purges",
		Long: `Manage the outbox in a PostgreSQL database. Its triggers record the tags of each
changed row in the changing transaction, and "tagctl serve --database" purges them.`,
		Example: `  tagctl pg install --database postgres://app@db/shop --rules rules.json
  tagctl pg status --database postgres://app@db/shop`,
	}
	cmd.AddCommand(pgInstallCommand(a), pgExplainCommand(a), pgStatusCommand(a), pgWaitCommand(a), pgUninstallCommand(a))
	return cmd
}

// pgChangeJSON is the result of install and uninstall.
type pgChangeJSON struct {
	Database  string `json:"database"`
	Installed bool   `json:"installed"`
}

func pgInstallCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "install",
		Short: "Install the outbox, with triggers for every table or for a rules file",
		Long: `Install or upgrade the schema tagevict, and replace its triggers with those that
--auto and --rules ask for. It is atomic, and locks only the tables whose triggers
change. Purges that are waiting stay.`,
		Example: `  tagctl pg install --database postgres://app@db/shop --auto
  tagctl pg install --rules rules.json --print > migrations/0042_outbox.sql`,
	}
	database := newDatabaseFlag(cmd)
	auto := cmd.Flags().Bool("auto", false, "watch every table, for tags from SQL")
	rulesFile := cmd.Flags().String("rules", "", "map tables to tags with the JSON in `FILE`")
	printOnly := cmd.Flags().Bool("print", false, "print the SQL, and connect to nothing")
	return runs(cmd, func(ctx context.Context, _ []string) (err error) {
		var rules outbox.Rules
		var options []outbox.InstallOption
		var with []string
		if *auto {
			options, with = append(options, outbox.Auto()), append(with, "automatic tags")
		}
		if cmd.Flags().Changed("rules") {
			if rules, err = a.readRules(ctx, *rulesFile); err != nil {
				return err
			}
			with = append(with, count(len(rules), "rule", "rules"))
		} else if !*auto {
			return usagef("give --auto, --rules FILE or both")
		}
		script, err := outbox.InstallSQL(rules, options...)
		if err != nil {
			return err
		}
		for _, warning := range rules.Warnings() {
			a.warnf("warning: %s", warning)
		}
		if *printOnly {
			return a.print(map[string]string{"sql": script}, "%s", strings.TrimSpace(script))
		}
		db, err := database.open(ctx, a)
		if err != nil {
			return err
		}
		if err := outbox.Install(ctx, db.Pool, rules, options...); err != nil {
			return db.explain(err)
		}
		return a.print(pgChangeJSON{db.name, true}, "Installed the outbox in %s, with %s.", a.name(db.name), strings.Join(with, " and "))
	})
}

func pgWaitCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "wait",
		Short: "Wait until a relay has purged all that has committed",
		Long: `Wait until a relay has purged all that had committed when this began, for a
script that writes and then reads. The relay may be one that is still starting.`,
		Example: `  tagctl pg wait --database postgres://app@db/shop`,
	}
	database := newDatabaseFlag(cmd)
	limit := cmd.Flags().Duration("limit", time.Minute, "give up after this `DURATION`")
	return runs(cmd, func(ctx context.Context, _ []string) error {
		db, err := database.open(ctx, a)
		if err != nil {
			return err
		}
		bounded, cancel := context.WithTimeout(ctx, *limit)
		defer cancel()
		if err := outbox.Wait(bounded, db.Pool); err != nil && bounded.Err() != nil && ctx.Err() == nil {
			return fmt.Errorf("%s: purges are still waiting after %v; see tagctl pg status", db.name, *limit)
		} else if err != nil {
			return db.explain(err)
		}
		return a.print(map[string]string{"database": db.name}, "All that had committed in %s is purged.", a.name(db.name))
	})
}

func pgUninstallCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "uninstall",
		Short:   "Remove the outbox and its triggers",
		Example: `  tagctl pg uninstall --database postgres://app@db/shop`,
	}
	database := newDatabaseFlag(cmd)
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask before purges that are waiting are lost")
	return runs(cmd, func(ctx context.Context, _ []string) error {
		db, err := database.open(ctx, a)
		if err != nil {
			return err
		}
		if err = outbox.Uninstall(ctx, db.Pool, *yes); errors.Is(err, outbox.ErrBacklog) {
			if err := a.confirmLoss(ctx, db); err != nil {
				return err
			}
			err = outbox.Uninstall(ctx, db.Pool, true)
		}
		if err != nil {
			return db.explain(err)
		}
		return a.print(pgChangeJSON{db.name, false}, "Removed the outbox from %s.", a.name(db.name))
	})
}

func (a *app) confirmLoss(ctx context.Context, db *database) error {
	status, err := db.status(ctx, a)
	if err != nil {
		return err
	}
	return a.confirm(ctx, false, "remove the outbox and lose the purges of "+count(status.Backlog, "waiting tag", "waiting tags"))
}

func (a *app) readRules(ctx context.Context, path string) (webhook.Rules, error) {
	in, err := a.openInput(ctx, path)
	if err != nil {
		return nil, err
	}
	rules, err := webhook.ReadRules(in)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", in.name, err)
	}
	return rules, nil
}
