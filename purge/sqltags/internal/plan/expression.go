package plan

import (
	"slices"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict/purge/sqltags/internal/sqltext"
)

// expression is SQL as a plan shows it, where each operation has its own parentheses.
type expression sqltext.Tokens

func parse(sql string) expression { return expression(sqltext.Split(sql)) }

// split cuts e at each separator that is outside all brackets.
func (e expression) split(separator string) (parts []expression) {
	start, depth := 0, 0
	for i, t := range e {
		if depth += nesting(t); depth == 0 && t.Is(separator) {
			parts, start = append(parts, e[start:i]), i+1
		}
	}
	return append(parts, e[start:])
}

// bare returns e without the parentheses that go round all of it.
func (e expression) bare() expression {
	if len(e) < 2 || !e[0].Is("(") {
		return e
	}
	depth := 0
	for _, t := range e[:len(e)-1] {
		if depth += nesting(t); depth == 0 {
			return e
		}
	}
	return e[1 : len(e)-1].bare()
}

func nesting(t sqltext.Token) int {
	switch {
	case t.Is("(", "["):
		return 1
	case t.Is(")", "]"):
		return -1
	}
	return 0
}

// conjuncts returns the conditions that must all hold for e to.
func (e expression) conjuncts() (conditions []expression) {
	parts := e.bare().split("and")
	if len(parts) == 1 {
		return parts
	}
	for _, part := range parts {
		conditions = append(conditions, part.conjuncts()...)
	}
	return conditions
}

// sides returns a and b if e is a = b.
func (e expression) sides() (a, b expression, ok bool) {
	parts := e.bare().split("=")
	if len(parts) != 2 {
		return nil, nil, false
	}
	return parts[0], parts[1], true
}

// uncast returns x and the type's name if e is x::type, and otherwise e and "".
func (e expression) uncast() (x expression, typeName string) {
	parts := e.bare().split("::")
	if len(parts) != 2 {
		return e.bare(), ""
	}
	var name strings.Builder
	for _, t := range parts[1] {
		name.WriteString(t.Text)
	}
	return parts[0].bare(), name.String()
}

// Type is a type whose values are equal only if their texts are, once those are
// in the form that PostgreSQL prints. The zero Type is any other.
type Type string

// The types that can narrow a scan.
const (
	Integer Type = "integer"
	Text    Type = "text"
	UUID    Type = "uuid"
	Boolean Type = "boolean"
	Enum    Type = "enum"
)

// casts are the types, as uncast spells them, that leave a value of each Type as it is.
var casts = map[string]Type{
	"smallint": Integer, "integer": Integer, "bigint": Integer,
	"text": Text, "charactervarying": Text, "uuid": UUID, "boolean": Boolean,
}

// Operand is an argument or a constant that a key is compared with.
type Operand struct {
	Param    int    // from 1, or 0 for a constant
	Constant string // as PostgreSQL prints it
	Array    bool   // the key equals any of its elements
}

// operands returns the values of e, or of its elements if it is an array. It
// fails unless they are arguments or constants of the type want.
func (e expression) operands(want Type, array bool, params []Type) ([]Operand, bool) {
	x, typeName := e.uncast()
	elementType := strings.TrimSuffix(typeName, "[]")
	switch {
	case len(x) == 1 && x[0].Kind == sqltext.String && (want == Enum || casts[elementType] == want):
		return []Operand{{Constant: x[0].Text, Array: array}}, true
	case typeName != "" && casts[elementType] == want:
		return x.operands(want, array, params)
	case typeName != "":
		return nil, false
	case len(x) == 1 && x[0].Kind == sqltext.Number:
		return []Operand{{Constant: x[0].Text}}, want == Integer
	case len(x) == 1 && x[0].Kind == sqltext.Param:
		number, _ := strconv.Atoi(x[0].Text)
		number -= ParamOffset
		return []Operand{{Param: number, Array: array}}, number >= 1 && number <= len(params) && params[number-1] == want
	case array && len(x) > 3 && x[0].Is("array") && x[len(x)-1].Is("]"):
		var all []Operand
		for _, element := range x[2 : len(x)-1].split(",") {
			operands, ok := element.operands(want, false, params)
			if !ok || slices.ContainsFunc(element, func(t sqltext.Token) bool { return t.Is("[") }) {
				return nil, false
			}
			all = append(all, operands...)
		}
		return all, true
	}
	return nil, false
}
