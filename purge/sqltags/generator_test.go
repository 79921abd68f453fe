package sqltags_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
)

// generator makes random schemas, queries and writes. Every table has the columns
// id, ref and ref2 (foreign keys), code (a text key), and a and b. Values come from
// small ranges, so that queries and writes often meet.
type generator struct {
	*rand.Rand
	tables  []randomTable
	aliases int
	args    []any
}

type randomTable struct {
	name    string
	parents [2]int // the tables that ref and ref2 refer to
}

const idRange = 8

func (g *generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g *generator) schema() string {
	var sql strings.Builder
	for i := range 3 + g.IntN(2) {
		t := randomTable{fmt.Sprint("t", i), [2]int{max(i-1, 0), g.IntN(i + 1)}}
		g.tables = append(g.tables, t)
		definition := fmt.Sprintf("create table %s (id %s primary key, ref int, ref2 int, code %s, a int, b int, unique (code, id))",
			t.name, g.pick("int", "bigint"), g.pick("text", "varchar(9)"))
		switch g.IntN(6) {
		case 0:
			definition += ` partition by range (id);
				create table @_low partition of @ for values from (minvalue) to (4); create table @_high partition of @ default`
		case 1:
			definition += "; create table @_heir (primary key (id)) inherits (@); insert into @_heir values (2, 1, 1, 'c1', 1, 1)"
		case 2:
			definition += "; create index on @ (ref) where a > 0"
		}
		sql.WriteString(strings.ReplaceAll(definition+"; create view @_view as select * from @ where b < 3;\n", "@", t.name))
		for id := range idRange - 2 {
			fmt.Fprintf(&sql, "insert into %s values (%d, %d, %d, 'c%d', %d, %d);", t.name, id, g.IntN(idRange-2), g.IntN(idRange-2), g.IntN(3), g.IntN(4), g.IntN(4))
		}
		for j, column := range []string{"ref", "ref2"} {
			fmt.Fprintf(&sql, "\nalter table %s add foreign key (%s) references t%d on update cascade on delete %s;",
				t.name, column, t.parents[j], g.pick("cascade", "set null", "set null"))
		}
	}
	return sql.String() + g.pick("", "analyze "+g.tables[1].name)
}

func (g *generator) value(column string) string {
	switch {
	case column != "id" && g.IntN(12) == 0:
		return "null"
	case column == "code":
		return fmt.Sprintf("'c%d'", g.IntN(3))
	case column == "a" || column == "b":
		return strconv.Itoa(g.IntN(4))
	}
	return strconv.Itoa(g.IntN(idRange))
}

func (g *generator) write() string {
	table, by := g.tables[g.IntN(len(g.tables))].name, g.pick("id", "id", "id", "ref", "a")
	where := fmt.Sprintf(" where %s = %s", by, g.value(by))
	switch g.IntN(10) {
	case 0:
		return "delete from " + table + " where id = " + g.value("id")
	case 1, 2, 3:
		return fmt.Sprintf("insert into %s values (%s, %s, %s, %s, %s, %s) on conflict (id) do update set a = excluded.a",
			table, g.value("id"), g.value("ref"), g.value("ref2"), g.value("code"), g.value("a"), g.value("b"))
	}
	column := g.pick("id", "ref", "ref", "ref2", "code", "a", "a", "b", "b")
	return fmt.Sprintf("update %s set %s = %s%s", table, column, g.value(column), where)
}

// query returns a query whose rows are in a fixed order.
func (g *generator) query() (string, []any) {
	g.args = nil
	return "select * from (" + g.selection(2) + ") q(x, y) order by 1, 2", g.args
}

func (g *generator) param(value any) string {
	g.args = append(g.args, value)
	return fmt.Sprint("$", len(g.args))
}

func (g *generator) id() string {
	if g.IntN(4) == 0 {
		return g.value("id")
	}
	return g.param(g.IntN(idRange))
}

// source is a table under an alias.
type source struct {
	alias string
	table int
}

func (g *generator) number(s source) string {
	return s.alias + "." + g.pick("id", "ref", "ref2", "a", "a", "b", "b")
}

// source returns a table, or something with a table's columns, for a FROM clause.
func (g *generator) source(table int) (source, string) {
	g.aliases++
	s, name := source{fmt.Sprint("s", g.aliases), table}, g.tables[table].name
	switch g.IntN(18) {
	case 0:
		name += "_view"
	case 1:
		name = fmt.Sprintf("(select * from %s order by a, id, b, ref, ref2, code limit 3)", name)
	case 2:
		name = fmt.Sprintf("(select * from %s where %s union all select * from t0)", name, g.keyCondition(source{name, table}))
	case 3:
		name = fmt.Sprintf("(select id, ref, ref2, code, sum(a) over (partition by code) a, b from %s)", name)
	case 4:
		name = fmt.Sprintf("(select distinct on (a) * from %s order by a, id, b, ref, ref2, code)", name)
	case 5:
		name = fmt.Sprintf("(select min(id) id, ref, ref2, max(code) code, sum(a) a, count(*) b from %s group by %s (ref, ref2))", name, g.pick("", "rollup"))
	case 6:
		return s, name + " " + s.alias + "(id, ref2, ref, code, b, a)"
	}
	return s, name + " " + s.alias
}

// related returns a source that is mostly a child or a parent of s, and their join condition.
func (g *generator) related(s source) (other source, from, on string) {
	table := g.IntN(len(g.tables))
	if g.IntN(2) == 0 {
		table = min(s.table+1, len(g.tables)-1)
	}
	other, from = g.source(table)
	for i, column := range []string{"ref", "ref2"} {
		if g.tables[table].parents[i] == s.table && g.IntN(6) > 0 {
			return other, from, fmt.Sprintf("%s.%s = %s.id", other.alias, column, s.alias)
		} else if g.tables[s.table].parents[i] == table && g.IntN(6) > 0 {
			return other, from, fmt.Sprintf("%s.%s = %s.id", s.alias, column, other.alias)
		}
	}
	return other, from, g.number(s) + " = " + g.number(other)
}

func (g *generator) keyCondition(s source) string {
	key := s.alias + "." + g.pick("id", "ref", "ref", "ref2")
	switch g.IntN(8) {
	case 0, 1:
		return s.alias + ".code = " + g.param(fmt.Sprint("c", g.IntN(3)))
	case 2:
		return fmt.Sprintf("%s in (%s, %s)", key, g.id(), g.id())
	case 3:
		return fmt.Sprintf("%s = any(%s)", key, g.param([]int{g.IntN(idRange), g.IntN(idRange)}))
	}
	return key + " = " + g.id()
}

func (g *generator) condition(s source, depth int) string {
	switch choice := g.IntN(15); {
	case choice == 0:
		return fmt.Sprintf("%s %s %s", g.number(s), g.pick("<", ">=", "<>", "is distinct from"), g.id())
	case choice == 1 && depth > 0:
		return fmt.Sprintf("%s (%s %s %s)", g.pick("", "", "not"), g.condition(s, depth-1), g.pick("and", "or"), g.condition(s, depth-1))
	case choice == 2 && depth > 0:
		other, from, on := g.related(s)
		return fmt.Sprintf("%s exists (select from %s where %s and %s)", g.pick("", "not"), from, on, g.condition(other, depth-1))
	case choice == 3 && depth > 0:
		other, from, _ := g.related(s)
		return fmt.Sprintf("%s %s (select %s from %s where %s)", g.number(s), g.pick("in", "not in", "> all"), g.number(other), from, g.condition(other, depth-1))
	case choice == 4 && depth > 0:
		other, from, _ := g.related(s)
		return fmt.Sprintf("%s = (select max(%s) from %s where %s)", g.number(s), g.number(other), from, g.condition(other, depth-1))
	case choice == 6 && depth > 0:
		other, from, on := g.related(s)
		return fmt.Sprintf("(%s, %s) >= (select %s, 1 from %s where %s order by 1 limit 1)", g.number(s), g.number(s), g.number(other), from, on)
	case choice == 7 && depth > 0:
		other, from, on := g.related(s)
		return fmt.Sprintf("%s %s (select %s from %s where %s)", g.number(s), g.pick("not in", "< any"), g.number(other), from, on)
	case choice == 5:
		return s.alias + ".a > 0 and " + g.keyCondition(s)
	}
	return g.keyCondition(s)
}

// selection returns a query of two numbers.
func (g *generator) selection(depth int) string {
	switch choice := g.IntN(14); {
	case choice == 0 && depth > 0:
		return fmt.Sprintf("(%s) %s (%s)", g.selection(depth-1), g.pick("union", "union all", "except", "intersect"), g.selection(depth-1))
	case choice == 1 && depth > 0:
		return fmt.Sprintf("with c(x, y) as %s (%s) select x, y from c", g.pick("", "materialized"), g.selection(depth-1))
	case choice == 2:
		return fmt.Sprintf("with recursive r as (select id, a from t0 where id = %s union select t0.id, t0.a from t0 join r on t0.ref = r.id) table r", g.id())
	}
	first, from := g.source(g.IntN(len(g.tables)))
	sources := []source{first}
	anySource := func() source { return sources[g.IntN(len(sources))] }
	for range g.IntN(3) {
		other, item, on := g.related(anySource())
		switch g.IntN(10) {
		case 0:
			from += fmt.Sprintf(" left join lateral (select * from %s where %s order by 1, 2, 3, 4, 5, 6 limit %s) %s on true", item, on, g.pick("1", first.alias+".b"), other.alias)
		case 1, 2:
			on += " and " + g.keyCondition([]source{first, other}[g.IntN(2)])
			fallthrough
		default:
			from += fmt.Sprintf(" %s join %s on %s", g.pick("", "", "", "left", "left", "right", "full"), item, on)
		}
		sources = append(sources, other)
	}
	if g.IntN(8) > 0 {
		from += " where " + g.condition([]source{first, first, anySource()}[g.IntN(3)], depth)
	}
	x, y := g.number(anySource()), g.number(sources[len(sources)-1])
	switch g.IntN(8) {
	case 0:
		return fmt.Sprintf("select count(*), sum(%s) from %s", y, from)
	case 1:
		return fmt.Sprintf("select %s, max(%s) from %s group by 1", x, y, from)
	case 2:
		return fmt.Sprintf("select %s, rank() over (partition by %s order by %s) from %s", x, g.number(first), y, from)
	case 4:
		other, item, on := g.related(anySource())
		return fmt.Sprintf("select %s, (select %s from %s where %s order by %s, 1 limit 1) from %s", x, g.number(other), item, on, g.number(other), from)
	case 3:
		other, item, on := g.related(anySource())
		return fmt.Sprintf("select %s, (select sum(%s) from %s where %s) from %s", x, g.number(other), item, on, from)
	}
	return fmt.Sprintf("select %s, %s from %s", x, y, from)
}
