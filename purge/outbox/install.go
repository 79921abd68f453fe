package outbox

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/purge/internal/rules"
	"github.com/tagevict/tagevict/purge/webhook"
)

// These bound the SQL that a trigger runs for each row.
const (
	maxTemplates = 100 // in one rule
	maxColumns   = 32  // in one template
)

var (
	//go:embed schema.sql
	schemaSQL string

	//go:embed uninstall.sql
	uninstallSQL string
)

// Rules says which tags a table's rows stand for. They are the webhook's rules,
// and webhook.ReadRules reads them from a file.
type Rules = webhook.Rules

// Install creates the schema tagevict unless it exists, and replaces its triggers
// with those for the rules. It is atomic and can be repeated. An error for a
// table or column that does not exist names it, and matches tagevict.ErrInvalid.
//
// The role needs the right to create a schema, and should own the tables.
func Install(ctx context.Context, pool *pgxpool.Pool, rules Rules) error {
	script, err := InstallSQL(rules)
	if err != nil {
		return err
	}
	if _, err := pool.Exec(ctx, script); err != nil {
		return fmt.Errorf("install the outbox: %w", classify(err))
	}
	return nil
}

// InstallSQL returns what [Install] runs, for a migration tool. It is a single
// statement, which looks the tables up when it runs.
func InstallSQL(tables Rules) (string, error) {
	parsed, err := rules.Parse(tables)
	if err != nil {
		return "", fmt.Errorf("install the outbox: %w", err)
	}
	var script strings.Builder
	script.WriteString("do $tagevict$\ndeclare\n  first_install boolean;\nbegin\n\n" + schemaSQL + "\ndelete from tagevict.rules;\n")
	for _, rule := range parsed {
		if err := checkRule(rule); err != nil {
			return "", fmt.Errorf("install the outbox: %w: table %s %w", tagevict.ErrInvalid, limits.Quote(rule.Name), err)
		}
		for _, t := range rule.Templates {
			fmt.Fprintf(&script, "insert into tagevict.rules values (%s, %s, %s);\n", literal(rule.Name), array(t.Texts), array(t.Columns))
		}
	}
	script.WriteString("perform tagevict.refresh();\n\nend $tagevict$;\n")
	return script.String(), nil
}

func checkRule(rule rules.Rule) error {
	if len(rule.Templates) > maxTemplates {
		return fmt.Errorf("has %d templates, and may have %d", len(rule.Templates), maxTemplates)
	}
	for _, t := range rule.Templates {
		if len(t.Columns) > maxColumns {
			return fmt.Errorf("has a template of %d columns, which may have %d", len(t.Columns), maxColumns)
		}
		if text := rule.Name + " " + t.Source; !utf8.ValidString(text) || strings.ContainsRune(text, 0) {
			return errors.New("has a NUL, or bytes that are not UTF-8, in its name or a template")
		}
	}
	return nil
}

// literal quotes text for SQL whatever standard_conforming_strings says. It
// escapes $ too, which could otherwise end the DO block around it.
func literal(text string) string {
	var escaped strings.Builder
	for _, c := range text {
		if c < ' ' || 0x7f <= c && c < 0xa0 || strings.ContainsRune(`'\$`, c) {
			for _, b := range []byte(string(c)) {
				fmt.Fprintf(&escaped, `\x%02x`, b)
			}
		} else {
			escaped.WriteRune(c)
		}
	}
	if escaped.Len() == len(text) {
		return "'" + text + "'"
	}
	return "E'" + escaped.String() + "'"
}

func array(texts []string) string {
	literals := make([]string, len(texts))
	for i, text := range texts {
		literals[i] = literal(text)
	}
	return "array[" + strings.Join(literals, ", ") + "]::text[]"
}

// Uninstall removes the triggers and the schema. If purges are waiting and force
// is false, it changes nothing and returns an error that matches [ErrBacklog].
func Uninstall(ctx context.Context, pool *pgxpool.Pool, force bool) error {
	err := pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		if err := checkVersion(ctx, tx); err != nil {
			return err
		}
		// This waits for the writers and then locks them out, so the count is final.
		if _, err := tx.Exec(ctx, uninstallSQL); err != nil {
			return err
		}
		var waiting int64
		if err := tx.QueryRow(ctx, "select coalesce(sum(cardinality(tags)), 0) from tagevict.outbox", unprepared).Scan(&waiting); err != nil {
			return err
		} else if waiting > 0 && !force {
			return fmt.Errorf("%w: the backlog is %d", ErrBacklog, waiting)
		}
		_, err := tx.Exec(ctx, "drop table tagevict.outbox; drop schema tagevict")
		return err
	})
	if err != nil {
		return fmt.Errorf("uninstall the outbox: %w", classify(err))
	}
	return nil
}
