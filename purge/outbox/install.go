package outbox

import (
	"context"
	"crypto/sha256"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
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

//go:embed sql
var sqlFiles embed.FS

// Rules says which tags a table's rows stand for. They are the webhook's rules,
// and webhook.ReadRules reads them from a file. The outbox knows three more forms:
//
//   - "tenant:{product_id.tenant_id}" follows the foreign key product_id to a
//     column of the row that it refers to.
//   - "{ignore {views} {updated_at}}" keeps an UPDATE of these columns alone from
//     purging the rule's tags.
//   - "{narrow {status}}" lets a column narrow the tags of [Auto], as a key does.
type Rules = webhook.Rules

// InstallOption is an option of [Install] and [InstallSQL].
type InstallOption func(*config)

// Auto watches every table, later ones too, for the tags that package sqltags
// gives to queries. Rules work beside it.
func Auto() InstallOption { return func(c *config) { c.Auto = true } }

// config is what the function tagevict.config returns.
type config struct {
	Auto  bool         `json:"auto"`
	Rules []rules.Rule `json:"rules,omitempty"`
}

// Install creates or upgrades the schema tagevict, and replaces its triggers with
// those for the rules. It is atomic, and locks only the tables whose triggers
// change, so a service may call it at each start. An error for a table or column
// that does not exist names it, and matches tagevict.ErrInvalid.
//
// The role needs the right to create a schema, and should own the tables.
func Install(ctx context.Context, pool *pgxpool.Pool, rules Rules, options ...InstallOption) error {
	script, err := InstallSQL(rules, options...)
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
func InstallSQL(tables Rules, options ...InstallOption) (string, error) {
	parsed, err := rules.Parse(tables)
	if err != nil {
		return "", fmt.Errorf("install the outbox: %w", err)
	}
	var c config
	for _, option := range options {
		option(&c)
	}
	for _, rule := range parsed {
		if err := checkRule(rule, tables[rule.Name], c.Auto); err != nil {
			return "", fmt.Errorf("install the outbox: %w: table %s %w", tagevict.ErrInvalid, limits.Quote(rule.Name), err)
		}
		if len(rule.Narrowing) > 0 { // which the SQL takes as a template without texts
			rule.Templates = append(rule.Templates, rules.Template{Columns: rule.Narrowing})
		}
		c.Rules = append(c.Rules, rule)
	}
	text, err := json.Marshal(c)
	return installScript(literal(string(text))), err
}

// installScript puts the SQL together. config is an SQL expression.
func installScript(config string) string {
	code := readSQL("rules", "write", "generate", "survey", "repair", "relay", "rights")
	return strings.NewReplacer(
		"{{.Config}}", config, "{{.Version}}", versionQuery, "{{.Tables}}", readSQL("tables"), "{{.Code}}", code,
		"{{.Digest}}", fmt.Sprintf("%.8x", sha256.Sum256([]byte(code))),
	).Replace(readSQL("install"))
}

func readSQL(names ...string) string {
	var texts []string
	for _, name := range names {
		text, err := sqlFiles.ReadFile("sql/" + name + ".sql")
		if err != nil {
			panic(err)
		}
		texts = append(texts, string(text))
	}
	return strings.Join(texts, "\n")
}

func checkRule(rule rules.Rule, sources []string, auto bool) error {
	text := rule.Name + " " + strings.Join(sources, " ")
	switch {
	case !utf8.ValidString(text) || strings.ContainsRune(text, 0):
		return errors.New("has a NUL, or bytes that are not UTF-8, in its name or a template")
	case len(rule.Templates) > maxTemplates:
		return fmt.Errorf("has %d templates, and may have %d", len(rule.Templates), maxTemplates)
	case len(rule.Ignored) > 0 && len(rule.Templates) == 0:
		return errors.New("has {ignore} but no template; it applies to those of its own rule")
	case len(rule.Narrowing) > 0 && !auto:
		return errors.New("has {narrow}, which needs automatic tags")
	}
	if i := slices.IndexFunc(rule.Templates, func(t rules.Template) bool { return len(t.Columns) > maxColumns }); i >= 0 {
		return fmt.Errorf("has a template of %d columns, which may have %d", len(rule.Templates[i].Columns), maxColumns)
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

// Uninstall removes the triggers and the schema. If purges are waiting and force
// is false, it changes nothing and returns an error that matches [ErrBacklog].
func Uninstall(ctx context.Context, pool *pgxpool.Pool, force bool) error {
	err := pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		version, err := readVersion(ctx, tx)
		if err != nil {
			return err
		}
		// This waits for the writers and then locks them out, so the count is final.
		if _, err := tx.Exec(ctx, readSQL("uninstall")); err != nil {
			return err
		}
		var status Status
		if err := readBacklog(ctx, tx, version, &status); err != nil {
			return err
		} else if status.Backlog > 0 && !force {
			return fmt.Errorf("%w: the backlog is %d", ErrBacklog, status.Backlog)
		}
		_, err = tx.Exec(ctx, `
			drop table if exists tagevict.outbox, tagevict.queue, tagevict.set_aside, tagevict.state, tagevict.tables, tagevict.templates, tagevict.rules;
			drop schema tagevict`)
		return err
	})
	if err != nil {
		return fmt.Errorf("uninstall the outbox: %w", classify(err))
	}
	return nil
}
