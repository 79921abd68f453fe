package main

import (
	"context"
	"errors"
	"fmt"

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
	cmd.AddCommand(pgInstallCommand(a), pgStatusCommand(a), pgUninstallCommand(a))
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
		Short: "Install the outbox, with triggers for a rules file",
		Long: `Install the schema tagevict, and replace its triggers with those for the rules.
It is atomic and can be repeated. Purges that are waiting stay.`,
		Example: `  tagctl pg install --database postgres://app@db/shop --rules rules.json
  tagctl pg install --rules rules.json --print > migrations/0042_outbox.sql`,
		Args: cobra.ExactArgs(0),
	}
	database := newDatabaseFlag(cmd)
	rulesFile := cmd.Flags().String("rules", "", "map tables to tags with the JSON in `FILE`")
	printOnly := cmd.Flags().Bool("print", false, "print the SQL, and connect to nothing")
	_ = cmd.MarkFlagRequired("rules")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx := cmd.Context()
		rules, err := a.readRules(ctx, *rulesFile)
		if err != nil {
			return err
		}
		script, err := outbox.InstallSQL(rules)
		if err != nil {
			return err
		}
		for _, warning := range rules.Warnings() {
			a.warnf("warning: %s", warning)
		}
		switch {
		case *printOnly && a.json:
			return a.printJSON(map[string]string{"sql": script})
		case *printOnly:
			a.printf("%s", script)
			return nil
		}
		db, err := database.open(ctx, a)
		if err != nil {
			return err
		}
		if err := outbox.Install(ctx, db.Pool, rules); err != nil {
			return db.explain(err)
		} else if a.json {
			return a.printJSON(pgChangeJSON{db.name, true})
		}
		a.printf("Installed the outbox in %s, with %s.\n", a.name(db.name), count(len(rules), "rule", "rules"))
		return nil
	}
	return cmd
}

func pgUninstallCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "uninstall",
		Short:   "Remove the outbox and its triggers",
		Example: `  tagctl pg uninstall --database postgres://app@db/shop`,
		Args:    cobra.ExactArgs(0),
	}
	database := newDatabaseFlag(cmd)
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask before purges that are waiting are lost")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx := cmd.Context()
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
		} else if a.json {
			return a.printJSON(pgChangeJSON{db.name, false})
		}
		a.printf("Removed the outbox from %s.\n", a.name(db.name))
		return nil
	}
	return cmd
}

func (a *app) confirmLoss(ctx context.Context, db *database) error {
	status, err := db.status(ctx, a)
	if err != nil {
		return err
	}
	return a.confirm(ctx, false, "remove the outbox and lose the purges of "+count(status.Backlog, "waiting tag", "waiting tags"))
}

func (a *app) readRules(ctx context.Context, path string) (webhook.Rules, error) {
	in, err := a.openBytes(ctx, path)
	if err != nil {
		return nil, err
	}
	rules, err := webhook.ReadRules(in)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", in.name, err)
	}
	return rules, nil
}
