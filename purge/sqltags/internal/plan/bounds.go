package plan

import (
	"cmp"
	"math"
	"slices"
)

// key is a key column of one scan.
type key struct {
	scan *scan
	name string
}

func (k key) typ() Type { return k.scan.table.Columns[k.name].Key }

// findBounds narrows each scan, first by its own conditions and then by joins.
func (r *reader) findBounds(root *node) {
	// A plan does not show which collation a comparison uses, and the planner hands
	// one column's on to the columns that it is joined with.
	for _, s := range r.scans {
		for name, column := range s.table.Columns {
			r.LooseCollation = r.LooseCollation || column.Loose && (s.whole || s.columns[name])
		}
	}
	for _, s := range r.scans {
		s.own = r.bounds(s, parse(s.Filter))
	}
	// A correlated subquery has its join in the scan's own conditions.
	for _, s := range r.scans {
		for _, pair := range r.equalKeys(s.Filter) {
			if pair[0].scan == s {
				follow(pair[0], pair[1])
			}
		}
	}
	r.followJoins(root)
}

// key returns the key column that e is, if it is one.
func (r *reader) key(e expression) (key, bool) {
	e, typeName := e.uncast()
	if len(e) != 3 || !e[0].IsName() || !e[1].Is(".") || !e[2].IsName() || r.byAlias[e[0].Text] == nil {
		return key{}, false
	}
	k := key{r.byAlias[e[0].Text], e[2].Text}
	return k, k.typ() != "" && !k.scan.renamed && (typeName == "" || casts[typeName] == k.typ()) && (k.typ() != Text || !r.LooseCollation)
}

// bounds returns the bounds that a condition puts on s, the narrowest first.
func (r *reader) bounds(s *scan, condition expression) (bounds []Bound) {
	for _, conjunct := range condition.conjuncts() {
		if bound := r.bound(s, conjunct); bound != nil {
			bounds = append(bounds, bound)
		}
	}
	distinct := func(bound Bound) float64 {
		least := math.Inf(1)
		for _, term := range bound {
			least = min(least, s.table.Columns[term.Column].Distinct)
		}
		return least
	}
	slices.SortStableFunc(bounds, func(a, b Bound) int { return cmp.Compare(distinct(b), distinct(a)) })
	return bounds
}

// bound understands key = x, key = ANY (x), and an OR of conditions that each have a bound.
func (r *reader) bound(s *scan, condition expression) (bound Bound) {
	if arms := condition.bare().split("or"); len(arms) > 1 {
		for _, arm := range arms {
			bounds := r.bounds(s, arm)
			if len(bounds) == 0 {
				return nil
			}
			bound = append(bound, bounds[0]...)
		}
		return bound
	}
	a, b, _ := condition.sides()
	k, ok := r.key(a)
	if !ok {
		k, ok = r.key(b)
		b = a
	}
	if !ok || k.scan != s {
		return nil
	}
	array := len(b) > 0 && b[0].Is("any")
	if array {
		b = b[1:]
	}
	operands, ok := b.operands(k.typ(), array, r.Params)
	if !ok {
		return nil
	}
	for _, operand := range operands {
		bound = append(bound, Term{Column: k.name, Type: k.typ(), Operand: operand})
	}
	return bound
}

// equalKeys returns the keys that the conditions require to be equal, both ways round.
func (r *reader) equalKeys(conditions ...string) (pairs [][2]key) {
	for _, condition := range conditions {
		for _, conjunct := range parse(condition).conjuncts() {
			left, right, _ := conjunct.sides()
			a, aIsKey := r.key(left)
			b, bIsKey := r.key(right)
			if aIsKey && bIsKey && a.typ() == b.typ() {
				pairs = append(pairs, [2]key{a, b}, [2]key{b, a})
			}
		}
	}
	return pairs
}

// rows describes the output of a node.
type rows struct {
	// A row of one of these scans affects only the output rows that carry its key.
	// That does not hold beneath a LIMIT, say, where any row can push out another.
	scans []*scan

	equal [][2]key // in every output row
}

// equalTo returns k and all the keys that equal it.
func (r rows) equalTo(k key) []key {
	keys := []key{k}
	for i := 0; i < len(keys); i++ {
		for _, pair := range r.equal {
			if pair[0] == keys[i] && !slices.Contains(keys, pair[1]) {
				keys = append(keys, pair[1])
			}
		}
	}
	return keys
}

// followJoins narrows the scans beneath n by the joins that drop their rows.
func (r *reader) followJoins(n *node) rows {
	inputs := map[string]rows{}
	for _, child := range n.Children {
		inputs[child.Relationship] = r.followJoins(child)
	}
	outer, inner := inputs["Outer"], inputs["Inner"]
	switch {
	case n.Relation != "":
		return rows{scans: []*scan{r.byAlias[n.Alias]}}
	case n.is("Hash", "Sort", "Incremental Sort", "Materialize", "Memoize", "Result", "Aggregate", "Group"):
		return outer // a column that an aggregate hands on is one that it groups by
	case !n.isJoin():
		return rows{}
	}

	pairs := r.equalKeys(n.HashCond, n.MergeCond, n.JoinFilter)
	dropUnmatched := func(side, other rows, joinTypes ...string) {
		if !slices.Contains(joinTypes, n.JoinType) {
			return
		}
		for _, pair := range pairs {
			if !slices.Contains(side.scans, pair[0].scan) {
				continue
			}
			for _, k := range side.equalTo(pair[0]) {
				for _, partner := range other.equalTo(pair[1]) {
					if slices.Contains(side.scans, k.scan) {
						follow(k, partner)
					}
				}
			}
		}
	}
	dropUnmatched(outer, inner, "Inner", "Semi", "Right", "Right Semi", "Right Anti")
	dropUnmatched(inner, outer, "Inner", "Semi", "Right Semi", "Left", "Anti")

	joined := rows{slices.Concat(outer.scans, inner.scans), slices.Concat(outer.equal, inner.equal)}
	if n.JoinType == "Inner" {
		for _, pair := range pairs {
			if slices.Contains(joined.scans, pair[0].scan) && slices.Contains(joined.scans, pair[1].scan) {
				joined.equal = append(joined.equal, pair)
			}
		}
	}
	return joined
}

// follow narrows k's scan, whose rows matter only if k equals the partner in some
// row of the partner's scan.
func follow(k, partner key) {
	// A plan calls a union's columns by the names of its first branch.
	if partner.scan.within(func(n *node) bool { return n.is("Append", "Merge Append", "SetOp", "Recursive Union") }) {
		return
	}
	var parentKeys []string
	for _, join := range k.scan.table.Joins {
		if join.Column == k.name && join.Parent == partner.scan.table.OID && join.References == partner.name {
			parentKeys = join.Keys
		}
	}
	for _, bound := range partner.scan.own {
		var followed Bound
		for _, term := range bound {
			if term.Column == partner.name {
				followed = append(followed, Term{k.name, "", term.Type, term.Operand})
			} else if slices.Contains(parentKeys, term.Column) {
				followed = append(followed, Term{k.name, term.Column, term.Type, term.Operand})
			}
		}
		if len(followed) == len(bound) {
			k.scan.joined = append(k.scan.joined, followed)
		}
	}
}
