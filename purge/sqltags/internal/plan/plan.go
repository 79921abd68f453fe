// Package plan works out, from a query's generic plan, which rows and columns of
// which tables can affect its result.
//
// A row that fails its scan's conditions, before and after a change, cannot. So
// an equality on a key narrows a scan to the rows with that value, and a join
// that drops a row without a partner narrows it to the partners' rows. Whatever
// this package does not recognise narrows nothing.
package plan

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict/purge/sqltags/internal/sqltext"
)

// Settings makes a plan that holds for all arguments and shows every condition.
// A scan of a partial index, for one, leaves out what the index implies.
const Settings = `set local plan_cache_mode = force_generic_plan;
	set local enable_partition_pruning = off; set local constraint_exclusion = off;
	set local enable_seqscan = on; set local enable_indexscan = off; set local enable_indexonlyscan = off;
	set local enable_bitmapscan = off; set local enable_tidscan = off;
	set local max_parallel_workers_per_gather = 0; set local jit = off`

// ParamOffset must be added to the number of each of a query's parameters before it
// is planned. Up to PostgreSQL 16, a plan calls its subqueries' results $0, $1 and so on.
const ParamOffset = 256

// knownNodes are the kinds of node that read nothing but what the plan shows.
var knownNodes = []string{
	"Seq Scan", "Subquery Scan", "Function Scan", "Table Function Scan", "Values Scan", "CTE Scan", "WorkTable Scan",
	"Nested Loop", "Hash Join", "Merge Join", "Hash", "Materialize", "Memoize", "Sort", "Incremental Sort",
	"Result", "ProjectSet", "Append", "Merge Append", "Recursive Union", "SetOp",
	"Aggregate", "Group", "WindowAgg", "Unique", "Limit",
}

// Plan is the output of EXPLAIN (VERBOSE, FORMAT JSON).
type Plan struct {
	root  *node
	nodes []*node
}

// Relation names a table or a partition.
type Relation struct {
	Schema string `json:"schema"`
	Name   string `json:"name"`
}

func (r Relation) String() string { return r.Schema + "." + r.Name }

type node struct {
	Type         string   `json:"Node Type"`
	Relationship string   `json:"Parent Relationship"`
	SubplanName  string   `json:"Subplan Name"`
	Schema       string   `json:"Schema"`
	Relation     string   `json:"Relation Name"`
	Alias        string   `json:"Alias"`
	JoinType     string   `json:"Join Type"`
	Filter       string   `json:"Filter"`
	JoinFilter   string   `json:"Join Filter"`
	HashCond     string   `json:"Hash Cond"`
	MergeCond    string   `json:"Merge Cond"`
	Output       []string `json:"Output"`
	Children     []*node  `json:"Plans"`

	parent      *node
	expressions []sqltext.Tokens // all but Output
}

// labels are the fields of a node whose text is no expression, and the two that
// are read apart from the others.
var labels = []string{
	"Node Type", "Parent Relationship", "Subplan Name", "Schema", "Relation Name", "Alias", "CTE Name",
	"Function Name", "Join Type", "Strategy", "Partial Mode", "Command", "Output", "Plans",
}

// UnmarshalJSON takes any field that it does not know for expressions, so that a
// later PostgreSQL's new fields are searched for columns too.
func (n *node) UnmarshalJSON(data []byte) error {
	type withoutMethods node
	var fields map[string]json.RawMessage
	if err := errors.Join(json.Unmarshal(data, (*withoutMethods)(n)), json.Unmarshal(data, &fields)); err != nil {
		return err
	}
	for name, field := range fields {
		if slices.Contains(labels, name) {
			continue
		}
		var value any
		if err := json.Unmarshal(field, &value); err != nil {
			return err
		}
		n.addExpressions(value)
	}
	return nil
}

func (n *node) addExpressions(value any) {
	switch value := value.(type) {
	case string:
		n.expressions = append(n.expressions, sqltext.Split(value))
	case []any:
		for _, element := range value {
			n.addExpressions(element)
		}
	case map[string]any:
		for _, element := range value {
			n.addExpressions(element)
		}
	}
}

// Parse reads a plan. Its error says why the query's result cannot be vouched for.
func Parse(explained []byte) (*Plan, error) {
	var plans []struct{ Plan *node }
	if err := json.Unmarshal(explained, &plans); err != nil {
		return nil, fmt.Errorf("its plan cannot be read: %w", err)
	} else if len(plans) != 1 || plans[0].Plan == nil {
		return nil, errors.New("it has no single plan")
	}
	p := &Plan{root: plans[0].Plan}
	return p, p.add(p.root)
}

func (p *Plan) add(n *node) error {
	switch {
	case n.Type == "ModifyTable":
		return errors.New("it writes")
	case n.Type == "LockRows":
		return errors.New("it locks rows")
	case n.Type == "Foreign Scan":
		return errors.New("it reads a foreign table")
	case n.Type == "Sample Scan":
		return errors.New("it reads a random sample")
	case !slices.Contains(knownNodes, n.Type):
		return fmt.Errorf("its plan has a %s, which may read anything", n.Type)
	}
	for _, t := range sqltext.Split(n.SubplanName) {
		if number, _ := strconv.Atoi(t.Text); t.Kind == sqltext.Param && number > ParamOffset {
			return errors.New("it has too many subqueries")
		}
	}
	p.nodes = append(p.nodes, n)
	for _, child := range n.Children {
		child.parent = n
		if err := p.add(child); err != nil {
			return err
		}
	}
	return nil
}

// Relations returns the tables and partitions that the query scans.
func (p *Plan) Relations() (relations []Relation) {
	for _, n := range p.nodes {
		if n.Relation != "" {
			relations = append(relations, Relation{n.Schema, n.Relation})
		}
	}
	return relations
}

// Expressions returns all the SQL in the plan. That leaves some of the query out,
// such as its LIMIT and its VALUES.
func (p *Plan) Expressions() (expressions []sqltext.Tokens) {
	for _, n := range p.nodes {
		expressions = append(append(expressions, n.expressions...), n.output())
	}
	return expressions
}

func (n *node) output() sqltext.Tokens { return sqltext.Split(strings.Join(n.Output, ", ")) }

func (n *node) is(types ...string) bool { return n != nil && slices.Contains(types, n.Type) }

func (n *node) isJoin() bool { return n.is("Nested Loop", "Hash Join", "Merge Join") }

// within reports whether n or a node above it matches.
func (n *node) within(matches func(*node) bool) bool {
	return n != nil && (matches(n) || n.parent.within(matches))
}
