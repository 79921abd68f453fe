package sqltags

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tagevict/tagevict/purge/internal/autotag"
	"github.com/tagevict/tagevict/purge/sqltags/internal/plan"
	"github.com/tagevict/tagevict/purge/sqltags/internal/sqltext"
)

// analysis is what holds for a query whatever its arguments are.
type analysis struct {
	refusal error // why its result is never stored

	database string // the tag that a migration purges
	params   []plan.Type
	reads    []read
	effects
}

// timeType is the type of a parameter that takes a time, or a range. No key has it.
const timeType plan.Type = "time"

// typeSQL is the plan.Type of the row t of pg_type.
const typeSQL = `case when t.typtype = 'e' then 'enum' when t.typcategory in ('D', 'R') then 'time'
	when t.typnamespace <> 'pg_catalog'::regnamespace then ''
	when t.typname in ('int2', 'int4', 'int8') then 'integer' when t.typname in ('text', 'varchar') then 'text'
	when t.typname = 'uuid' then 'uuid' when t.typname = 'bool' then 'boolean' else '' end`

const paramsSQL = `select json_agg(` + typeSQL + ` order by n)
from pg_prepared_statements, unnest(parameter_types) with ordinality p(type, n)
	join pg_type given on given.oid = p.type
	join pg_type t on t.oid = case when given.typcategory = 'A' and given.typelem <> 0 then given.typelem else given.oid end
where name = $1`

// tablesSQL describes the relations in $1. A column with a unique index of its own
// counts as having more values than any other.
const tablesSQL = `select json_agg(json_build_object(
	'Relation', r, 'Kind', c.relkind, 'Unlogged', c.relpersistence = 'u', 'Name', w.name, 'Joins', w.joins,
	'OID', coalesce(pg_partition_root(c.oid), c.oid)::int8, 'Partition', c.relispartition,
	'Columns', (
		select json_object_agg(attname, json_build_object(
			'Key', case when attname = any (w.keys) then ` + typeSQL + ` end,
			'Loose', (select not collisdeterministic from pg_collation where oid = attcollation),
			'Distinct', case
				when attname <> all (w.keys) then 0
				when exists (select from pg_index where indrelid = c.oid and indisunique and indnkeyatts = 1 and indkey[0] = attnum) then 1e30
				else (select max(greatest(n_distinct, -n_distinct * c.reltuples)) from pg_stats s
					where (s.schemaname, s.tablename, s.attname) = (n.nspname, c.relname, a.attname)) end))
		from pg_attribute a join pg_type t on t.oid = atttypid
		where attrelid = c.oid and attnum > 0 and not attisdropped)))
from (select distinct * from json_to_recordset($1) r(schema name, name name)) r
	join pg_namespace n on n.nspname = r.schema
	join pg_class c on c.relnamespace = n.oid and c.relname = r.name
	left join tagevict.watched w on w.relation = c.oid`

// analyse asks the server about a query, and does not run it. An error is one that
// may pass; a lasting reason not to store the result is the analysis's refusal.
func analyse(ctx context.Context, pg *pgconn.PgConn, databaseID, sql string) (*analysis, error) {
	var a *analysis
	err := rolledBack(ctx, pg, func(cleanUp *string) error {
		explained, params, err := explain(ctx, pg, sql, cleanUp)
		if err == nil {
			a, err = readPlan(ctx, pg, databaseID, sql, explained, params)
		}
		return err
	})
	return a, err
}

// explain returns a query's generic plan, and the types of its parameters.
func explain(ctx context.Context, pg *pgconn.PgConn, sql string, cleanUp *string) (explained json.RawMessage, params []plan.Type, err error) {
	if err := pg.Exec(ctx, plan.Settings).Close(); err != nil {
		return nil, nil, err
	}
	name := "tagevict_" + strings.ToLower(rand.Text())
	prepare := fmt.Sprintf("prepare %s(%s) as %s", name, repeat("int", plan.ParamOffset), offsetParams(sql))
	// The extended protocol takes one statement, so no part of the text can run.
	if _, err := pg.ExecParams(ctx, prepare, nil, nil, nil, nil).Close(); err != nil {
		return nil, nil, err
	}
	*cleanUp = "deallocate " + name
	if err := queryJSON(ctx, pg, &params, paramsSQL, []byte(name)); err != nil {
		return nil, nil, err
	}
	err = queryJSON(ctx, pg, &explained, fmt.Sprintf("explain (verbose, costs off, format json) execute %s(%s)", name, repeat("null", len(params))))
	return explained, params[plan.ParamOffset:], err
}

func repeat(item string, n int) string { return item + strings.Repeat(","+item, n-1) }

func offsetParams(sql string) string {
	var text strings.Builder
	copied := 0
	for _, t := range sqltext.Split(sql) {
		if number, err := strconv.Atoi(t.Text); t.Kind == sqltext.Param && err == nil {
			text.WriteString(sql[copied:t.Start] + "$" + strconv.Itoa(number+plan.ParamOffset))
			copied = t.End
		}
	}
	return text.String() + sql[copied:]
}

func readPlan(ctx context.Context, pg *pgconn.PgConn, databaseID, sql string, explained []byte, params []plan.Type) (*analysis, error) {
	p, refusal := plan.Parse(explained)
	if refusal != nil {
		return &analysis{refusal: refusal}, nil
	}
	names, err := lookUpNames(ctx, pg, sqltext.Split(sql), p.Expressions())
	if err != nil {
		return nil, err
	} else if names.refusal != nil {
		return &analysis{refusal: names.refusal}, nil
	}

	var tables []struct {
		plan.Table
		Relation plan.Relation
		Kind     string
		Unlogged bool
	}
	if relations := p.Relations(); len(relations) > 0 {
		list, _ := json.Marshal(relations) // of strings only
		if err := queryJSON(ctx, pg, &tables, tablesSQL, list); err != nil {
			return nil, err
		}
	}
	q := plan.Query{Tables: map[plan.Relation]*plan.Table{}, Params: params, Words: names.words, LooseCollation: names.looseCollation}
	for _, t := range tables {
		switch {
		case t.Kind == "m":
			return &analysis{refusal: fmt.Errorf("it reads the materialized view %s", t.Relation)}, nil
		case t.Unlogged:
			return &analysis{refusal: fmt.Errorf("it reads the unlogged table %s, which a crash empties", t.Relation)}, nil
		case t.Name != "":
			q.Tables[t.Relation] = &t.Table
		}
	}
	for _, relation := range p.Relations() {
		if q.Tables[relation] == nil {
			return &analysis{refusal: fmt.Errorf("it reads %s, which --auto does not watch", relation)}, nil
		}
	}
	reads, refusal := p.Reads(q)
	if names.namesClock {
		for i := range reads {
			reads[i].Bounds = nil // tomorrow they may be others
		}
	}
	a := &analysis{refusal: refusal, database: autotag.Database(databaseID), params: params, reads: newReads(databaseID, reads), effects: names.effects}
	a.usesTimes = a.usesTimes || slices.Contains(params, timeType)
	return a, nil
}
