package sqltags

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tagevict/tagevict/purge/sqltags/internal/sqltext"
)

// effects is what a query does besides reading tables.
type effects struct {
	readsClock     bool
	usesTimes      bool // so an argument such as "now" may read the clock
	changesSession bool
}

// names is what the words of a query stand for. A plan does not show every call:
// not one that was folded into a constant, say, or one in a LIMIT. So each word is
// taken for everything that has its name, and then so are the words of those.
type names struct {
	effects
	refusal        error
	words          sqltext.Tokens // of the query, and of its views, policies and functions
	looseCollation bool
	namesClock     bool // in a literal such as 'today', which a plan keeps as a constant

	all, calls map[string]bool
	sources    map[string]sqltext.Tokens // of all that has a name
	immutable  []string                  // the application's functions that claim to be
}

// definition is something that a word may name.
type definition struct {
	Kind       string // "text", "function", "temporary view" or "loose collation"
	Name       string
	Source     string
	Language   string
	Volatility string // "i", "s" or "v"
	BuiltIn    bool
}

// definitionsSQL looks up the words in $1, and the functions in $2. An operator, a
// cast or an aggregate stands for calls of the functions behind it.
const definitionsSQL = `with words as (select array(select json_array_elements_text($1))::name[] as words),
scripted as (select oid from pg_proc where prolang not in (select oid from pg_language where lanname in ('c', 'internal'))
	and oid >= 16384)
select json_agg(d) from words, lateral (
	select case relpersistence when 't' then 'temporary view' else 'text' end, relname, pg_get_viewdef(c.oid), null, null, false
	from pg_class c join pg_namespace n on n.oid = relnamespace
	where relkind = 'v' and c.oid >= 16384 and relname = any (words) and (pg_table_is_visible(c.oid) or nspname = any (words))
	union all
	select 'text', polname, pg_get_expr(polqual, polrelid), null, null, false
	from pg_policy join pg_class c on c.oid = polrelid
	where relname = any (words) and polcmd in ('r', '*') and row_security_active(c.oid)
	union all
	select 'text', oprname, oprcode || '()', null, null, false
	from pg_operator where oprname = any (words) and oprcode in (select oid from scripted)
	union all
	select 'text', typname, castfunc::regproc || '()', null, null, false
	from pg_cast join pg_type t on t.oid = casttarget
	where castfunc in (select oid from scripted) and (typname = any (words) or split_part(format_type(t.oid, null), ' ', 1) = any (words))
	union all
	select 'loose collation', collname, null, null, null, false
	from pg_collation c
	where not collisdeterministic and (collname = any (words) or c.oid in (select typcollation from pg_type where typname = any (words)))
	union all
	select 'function', proname, case when p.oid >= 16384 then concat_ws(' ', pg_get_expr(proargdefaults, 0),
			case when lanname in ('sql', 'plpgsql') then coalesce(pg_get_function_sqlbody(p.oid), prosrc) end,
			(select concat_ws('() ', aggtransfn, aggfinalfn, aggmtransfn, aggminvtransfn, aggmfinalfn, '') from pg_aggregate where aggfnoid = p.oid)) end,
		lanname::text, provolatile::text, p.oid < 16384
	from pg_proc p join pg_language l on l.oid = prolang
	where proname = any (array(select json_array_elements_text($2))::name[])
) d(kind, name, source, language, volatility, builtin)`

var (
	clockKeywords  = []string{"current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"}
	clockFunctions = []string{"now", "transaction_timestamp", "statement_timestamp", "clock_timestamp", "timeofday", "age"}
	timeTypes      = []string{"date", "time", "timetz", "timestamp", "timestamptz", "daterange", "tsrange", "tstzrange"}

	// clockLiteral matches the texts that read the clock when they are taken for a time.
	clockLiteral = regexp.MustCompile(`(?i)(^|[^a-z])(now|today|tomorrow|yesterday)($|[^a-z])`)

	// readsServer matches the built-in stable functions that read tables, the
	// catalog or the server's state. The others depend on settings at most.
	readsServer = regexp.MustCompile(`^(_?pg_|txid_|has_|to_reg|inet_(client|server)_|mxid_|row_security_)|_to_xml|_description$`)
)

// lookUpNames follows the words of a query and of its plan.
func lookUpNames(ctx context.Context, pg *pgconn.PgConn, query sqltext.Tokens, planned []sqltext.Tokens) (*names, error) {
	n := &names{words: query, all: map[string]bool{}, calls: map[string]bool{}, sources: map[string]sqltext.Tokens{}}
	for _, tokens := range append(planned, query) {
		n.add(tokens)
	}
	seen := map[definition]bool{}
	for known := -1; known < len(n.all)+len(n.calls) && n.refusal == nil; {
		known = len(n.all) + len(n.calls)
		var definitions []definition
		if err := queryJSON(ctx, pg, &definitions, definitionsSQL, jsonList(n.all), jsonList(n.calls)); err != nil {
			return nil, err
		}
		for _, d := range definitions {
			if !seen[d] {
				seen[d] = true
				n.define(d)
			}
		}
	}
	for i, t := range n.words {
		n.namesClock = n.namesClock || n.usesTimes && t.Kind == sqltext.String && clockLiteral.MatchString(t.Text)
		n.changesSession = n.changesSession || t.IsName() && t.Text == "set_config" && !setsCustom(n.words, i)
	}
	n.readsClock = n.readsClock || n.namesClock
	// The planner replaces such a call by its result, which would then serve every session.
	for _, name := range n.immutable {
		if n.refusal == nil && n.varies(name, map[string]bool{}) {
			n.refusal = fmt.Errorf("it calls %s, which reads a setting or the clock, and so must be STABLE rather than IMMUTABLE", name)
		}
	}
	return n, nil
}

// varies reports whether a function, or one that it calls, reads a setting or the clock.
func (n *names) varies(name string, seen map[string]bool) bool {
	if seen[name] {
		return false
	}
	seen[name] = true
	source := n.sources[name]
	for i, t := range source {
		called := source.IsCall(i) || t.Kind == sqltext.Operator
		if called && (t.Text == "current_setting" || slices.Contains(clockFunctions, t.Text) || n.varies(t.Text, seen)) {
			return true
		}
	}
	return source.Has(clockKeywords...) || source.Has("session_user", "system_user")
}

func jsonList(set map[string]bool) []byte {
	list, _ := json.Marshal(slices.AppendSeq([]string{}, maps.Keys(set))) // of strings only
	return list
}

func (n *names) add(tokens sqltext.Tokens) {
	for i, t := range tokens {
		if t.IsName() || t.Kind == sqltext.Operator {
			n.all[t.Text] = true
		}
		if tokens.IsCall(i) {
			n.calls[t.Text] = true
		}
		if t.Is("u") && tokens.At(i+1).Is("&") && tokens.At(i+2).Kind == sqltext.Quoted {
			n.refusal = errors.New("it has a name with Unicode escapes")
		}
	}
	n.readsClock = n.readsClock || tokens.Has(clockKeywords...)
	n.usesTimes = n.usesTimes || tokens.Has(timeTypes...)
}

func (n *names) define(d definition) {
	source := sqltext.Split(d.Source)
	n.words = append(n.words, source...)
	n.sources[d.Name] = append(n.sources[d.Name], source...)
	n.add(source)
	switch d.Kind {
	case "temporary view":
		n.refusal = fmt.Errorf("it reads the temporary view %s", d.Name)
	case "loose collation":
		n.looseCollation = true
	case "function":
		n.call(d, source)
	}
}

func (n *names) call(f definition, source sqltext.Tokens) {
	switch {
	case f.BuiltIn && slices.Contains(clockFunctions, f.Name):
		n.readsClock = true
	case f.BuiltIn && f.Name == "set_config": // volatile, but it only returns its argument
	case f.BuiltIn && f.Volatility == "v":
		n.refusal = fmt.Errorf("it calls %s, which is volatile", f.Name)
	case mayReadTables(f, source):
		n.refusal = fmt.Errorf("it calls %s, which may read tables", f.Name)
	case f.Volatility == "v":
		n.refusal = fmt.Errorf("it calls %s, which is volatile", f.Name)
	case f.Volatility == "i" && !f.BuiltIn:
		n.immutable = append(n.immutable, f.Name)
	}
}

// mayReadTables believes IMMUTABLE only of compiled code, since PostgreSQL does not
// check it, and people declare it to get an index.
func mayReadTables(f definition, source sqltext.Tokens) bool {
	switch {
	case f.BuiltIn:
		return f.Volatility != "i" && f.Name != "pg_typeof" && readsServer.MatchString(f.Name)
	case f.Language == "c" || f.Language == "internal":
		return f.Volatility != "i" && f.Name != "unaccent"
	case f.Language == "sql" || f.Language == "plpgsql":
		return hasFromClause(source) || source.Has("table", "execute", "fetch", "call")
	}
	return true
}

// hasFromClause passes over the FROM of "IS DISTINCT FROM" and "extract(year FROM".
func hasFromClause(source sqltext.Tokens) bool {
	for i, t := range source {
		distinct := source.At(i-1).Is("distinct") && source.At(i-2).Is("is", "not")
		extract := source.At(i-3).Is("extract") && source.At(i-2).Is("(") && !source.At(i-1).Is("select")
		if t.Is("from") && !distinct && !extract {
			return true
		}
	}
	return false
}
