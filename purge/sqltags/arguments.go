package sqltags

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/tagevict/tagevict/purge/sqltags/internal/plan"
)

// arguments spells a query's arguments as a trigger spells a column's value.
type arguments struct {
	types  *pgtype.Map
	params []plan.Type
	given  []any
}

// oids has the types that pgx encodes each kind of key as, alone and in an array.
var oids = map[plan.Type]struct{ single, array uint32 }{
	plan.Integer: {pgtype.Int8OID, pgtype.Int8ArrayOID},
	plan.Text:    {pgtype.TextOID, pgtype.TextArrayOID},
	plan.Enum:    {pgtype.TextOID, pgtype.TextArrayOID},
	plan.UUID:    {pgtype.UUIDOID, pgtype.UUIDArrayOID},
	plan.Boolean: {pgtype.BoolOID, pgtype.BoolArrayOID},
}

// values returns the values that a term's key may have: none for a null, which
// equals nothing. It fails unless it is sure how the server will read them.
func (a arguments) values(term plan.Term) ([]string, bool) {
	if term.Param == 0 {
		return a.parse(term, term.Constant)
	}
	arg := a.given[term.Param-1]
	switch arg := arg.(type) {
	case string:
		return a.parse(term, arg)
	case int:
		return a.parse(term, strconv.Itoa(arg))
	case int64:
		return a.parse(term, strconv.FormatInt(arg, 10))
	}
	oid := oids[term.Type].single
	if term.Array {
		oid = oids[term.Type].array
	}
	values, ok := a.encode(term, oid, arg)
	// In some of its modes pgx does not know the parameter's type, and may then send
	// something else, such as what a number's String method returns.
	if untyped, sendable := a.encode(term, 0, arg); sendable && !slices.Equal(values, untyped) {
		return nil, false
	}
	return values, ok
}

func (a arguments) encode(term plan.Term, oid uint32, arg any) ([]string, bool) {
	text, err := a.types.Encode(oid, pgtype.TextFormatCode, arg, []byte{})
	if err != nil || text == nil {
		return nil, err == nil
	}
	return a.parse(term, string(text))
}

// parse reads a value or an array in PostgreSQL's text format.
func (a arguments) parse(term plan.Term, text string) (values []string, ok bool) {
	if !term.Array {
		value, ok := canonical(term.Type, text)
		return []string{value}, ok
	}
	var elements pgtype.FlatArray[pgtype.Text]
	if strings.Contains(text, `\`) || a.types.Scan(pgtype.TextArrayOID, pgtype.TextFormatCode, []byte(text), &elements) != nil {
		return nil, false
	}
	for _, element := range elements {
		if !element.Valid {
			continue
		}
		// The server drops the spaces round an element without quotes, and pgx keeps them.
		value, ok := canonical(term.Type, element.String)
		if !ok || value != strings.TrimSpace(value) {
			return nil, false
		}
		values = append(values, value)
	}
	return values, true
}

// canonical returns a value as PostgreSQL casts it to text.
func canonical(t plan.Type, text string) (string, bool) {
	switch t {
	case plan.Integer:
		n, err := strconv.ParseInt(strings.TrimSpace(text), 10, 64)
		return strconv.FormatInt(n, 10), err == nil
	case plan.Boolean:
		b, err := strconv.ParseBool(text)
		return strconv.FormatBool(b), err == nil
	case plan.UUID:
		var id pgtype.UUID
		err := id.Scan(strings.ReplaceAll(strings.Trim(text, "{}"), "-", ""))
		return id.String(), err == nil
	}
	return text, true
}

// nameTheClock reports whether the server may read an argument as the present time.
func (a arguments) nameTheClock() bool {
	for i, t := range a.params {
		if _, isTime := a.given[i].(time.Time); isTime || t != timeType && t != plan.Text {
			continue
		}
		if text, _ := a.types.Encode(0, pgtype.TextFormatCode, a.given[i], nil); clockLiteral.Match(text) {
			return true
		}
	}
	return false
}
