package plan

import (
	"errors"
	"maps"
	"regexp"
	"slices"

	"github.com/tagevict/tagevict/purge/sqltags/internal/sqltext"
)

// Table is what the outbox's triggers say of a table's changes.
type Table struct {
	Name      string // in its tags; a partition has that of its partitioned table
	OID       uint32 // likewise
	Partition bool
	Columns   map[string]Column
	Joins     []Join
}

// Column is a column of a Table.
type Column struct {
	Key      Type    // the zero Type unless changes are tagged with its values
	Distinct float64 // about how many values it has
	Loose    bool    // its collation lets different texts be equal
}

// Join is a foreign key. A row's changes are tagged with these Keys of its parent.
type Join struct {
	Column     string
	Parent     uint32
	References string
	Keys       []string
}

// Query is what must be known beside the plan.
type Query struct {
	Tables map[Relation]*Table
	Params []Type // of each parameter, or of its elements

	// Words is the query's text, with that of its views and policies.
	Words sqltext.Tokens

	// LooseCollation says that Words names a collation that lets different texts be equal.
	LooseCollation bool
}

// Read is the part of one table that a scan's result depends on.
type Read struct {
	Table      *Table
	Columns    []string
	AllColumns bool

	// Each of the Bounds holds all the rows that matter. The narrowest is first.
	Bounds []Bound
}

// Bound is the rows that match any of its terms.
type Bound []Term

// Term is the rows whose key equals an operand. The key is Column, or with
// ParentColumn, that column of the row that Column refers to.
type Term struct {
	Column, ParentColumn string
	Type                 Type
	Operand
}

// scan is a node that reads a table.
type scan struct {
	*node
	table   *Table
	columns map[string]bool
	whole   bool    // any column may be read
	renamed bool    // the plan may call its columns by other names
	own     []Bound // from its own conditions
	joined  []Bound // from other scans' conditions
}

// reader holds the state of Reads.
type reader struct {
	Query
	scans   []*scan
	byAlias map[string]*scan
}

// Reads returns what each scan depends on. q must have every one of the plan's
// Relations. An error says why the query's result cannot be vouched for.
func (p *Plan) Reads(q Query) ([]Read, error) {
	r := &reader{Query: q, byAlias: map[string]*scan{}}
	hidden := p.hidesColumns(q.Words)
	for _, n := range p.nodes {
		if n.Relation != "" {
			s := &scan{node: n, table: q.Tables[Relation{n.Schema, n.Relation}], columns: map[string]bool{}, renamed: renames(q.Words, n.Alias)}
			s.whole = hidden || s.renamed
			r.scans, r.byAlias[n.Alias] = append(r.scans, s), s
		}
	}
	for _, n := range p.nodes {
		if err := r.findColumns(n); err != nil {
			return nil, err
		}
	}
	r.findBounds(p.root)

	reads := make([]Read, len(r.scans))
	for i, s := range r.scans {
		reads[i] = Read{s.table, slices.Sorted(maps.Keys(s.columns)), s.whole, slices.Concat(s.own, s.joined)}
	}
	return reads, nil
}

// aliasSuffix is what a plan adds to tell apart the scans that have one alias.
var aliasSuffix = regexp.MustCompile(`_\d+$`)

// renames reports whether an alias may have a list of columns, as in "FROM t x(a, b)".
func renames(words sqltext.Tokens, alias string) bool {
	given := aliasSuffix.ReplaceAllString(alias, "")
	for i, t := range words {
		if words.IsCall(i) && (t.Text == alias || t.Text == given) {
			return true
		}
	}
	return false
}

// hidesColumns reports whether the query may use a column that the plan does not
// name. A plan shows neither what is compared with a subquery's rows, as in
// "a NOT IN (SELECT ...)", nor a LIMIT, VALUES or window frame, which in a subquery
// can use the outer query's columns.
func (p *Plan) hidesColumns(words sqltext.Tokens) bool {
	correlated := func(n *node) bool {
		return n.Relationship == "SubPlan" || n.Relationship == "Inner" && n.parent.is("Nested Loop")
	}
	for _, expression := range p.Expressions() {
		if expression.Has("hashed") && expression.Has("subplan") {
			return true
		}
	}
	compares, limits, frames := comparesRows(words), computesLimit(words), words.Has("preceding", "following")
	return slices.ContainsFunc(p.nodes, func(n *node) bool {
		unseen := n.is("Values Scan") || n.is("Limit") && limits || n.is("WindowAgg") && frames
		return n.Relationship == "SubPlan" && compares || unseen && n.within(correlated)
	})
}

// comparesRows is false if each subquery is plainly a table, one value or an EXISTS.
func comparesRows(words sqltext.Tokens) bool {
	for i, t := range words {
		if !t.Is("(") || !words.At(i+1).Is("select", "with", "values", "table") {
			continue
		}
		for words.At(i).Is("(") {
			i--
		}
		oneValue := words.At(i).Kind == sqltext.Operator && !words.At(i-1).Is(")") // which ends a row
		if !oneValue && !words.At(i).Is("select", ",", "coalesce", "array", "exists", "from", "join", "lateral", "as") {
			return true
		}
	}
	return false
}

// computesLimit is false if each LIMIT and OFFSET is a number or a parameter.
func computesLimit(words sqltext.Tokens) bool {
	for i, t := range words {
		count, next := words.At(i+1).Kind, words.At(i+2)
		plain := (count == sqltext.Number || count == sqltext.Param) && (next.Kind == 0 || next.Is(")", "limit", "offset"))
		if t.Is("limit", "offset", "fetch") && !plain {
			return true
		}
	}
	return false
}

// findColumns notes the columns that n uses.
func (r *reader) findColumns(n *node) error {
	expressions := slices.Clone(n.expressions)
	for _, output := range n.Output {
		// A scan hands whole rows to a join or an aggregate, since that is quicker,
		// and those nodes name the columns that they use.
		tokens, s := sqltext.Split(output), r.byAlias[n.Alias]
		handedOn := s != nil && !s.table.Partition && (n.Relationship == "Outer" || n.Relationship == "Inner") &&
			(n.parent.isJoin() || n.parent.is("Aggregate", "Group", "Result"))
		if plain := len(tokens) == 1 || len(tokens) == 3 && tokens[1].Is(".") && tokens[2].IsName(); !handedOn || !plain {
			expressions = append(expressions, tokens)
		}
	}
	for _, tokens := range expressions {
		for i, t := range tokens {
			// A plan with one table leaves its name out in places.
			scans := r.scans
			if tokens.At(i - 1).Is(".") {
				scans = nil
				if s := r.byAlias[tokens.At(i-2).Text]; s != nil {
					scans, s.whole = []*scan{s}, s.whole || t.Is("*")
				}
			}
			if !t.IsName() || tokens.IsCall(i) || tokens.At(i+1).Is(".") || tokens.At(i-1).Is("::") {
				continue
			}
			for _, s := range scans {
				if _, ok := s.table.Columns[t.Text]; ok {
					s.columns[t.Text] = true
				} else if slices.Contains([]string{"ctid", "xmin", "xmax", "cmin", "cmax"}, t.Text) {
					return errors.New("it reads " + t.Text + ", which changes without a write")
				}
			}
		}
	}
	return nil
}
