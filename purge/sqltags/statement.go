package sqltags

import (
	"slices"
	"strings"

	"github.com/tagevict/tagevict/purge/sqltags/internal/sqltext"
)

// statement is what the text of a statement shows without a server's help.
type statement struct {
	sql     string
	outline string // the start of the text, with ? for each literal
	kind    statementKind

	// changesSession says that it may change the role, the search path or the
	// temporary tables. In doubt it is true, which costs the next load a round trip.
	changesSession bool
}

type statementKind int

const (
	other           statementKind = iota
	query                         // whether it writes as well shows in its plan
	readsNothing                  // BEGIN, SET and the like
	endsTransaction               // which undoes a SET LOCAL
	importsSnapshot
	tooLong
)

const (
	outlineLength = 200
	maxTextBytes  = 1 << 20
)

// harmlessCalls are the commonest words before a parenthesis that are no function
// of the application's, which could run SET.
var harmlessCalls = strings.Fields(`select from join on using where and or not in any all exists values as set
	by having over filter when then else union lateral conflict returning distinct limit offset
	array row cast coalesce nullif greatest least count sum min max avg lower upper now unnest`)

func splitStatements(sql string) (statements []statement) {
	if len(sql) > maxTextBytes {
		return []statement{{outline: outline(sql, sqltext.Split(sql[:outlineLength])), kind: tooLong, changesSession: true}}
	}
	for tokens := sqltext.Split(sql); len(tokens) > 0; {
		end := slices.IndexFunc(tokens, func(t sqltext.Token) bool { return t.Is(";") })
		if end < 0 {
			end = len(tokens)
		}
		if end > 0 {
			statements = append(statements, newStatement(sql, tokens[:end]))
		}
		tokens = tokens[min(end+1, len(tokens)):]
	}
	return statements
}

func newStatement(sql string, tokens sqltext.Tokens) statement {
	s := statement{sql: sql[tokens[0].Start:tokens[len(tokens)-1].End], outline: outline(sql, tokens)}
	switch first := tokens[0]; {
	case first.Is("select", "with", "values", "table", "("):
		if s.changesSession = mayChangeSession(tokens); !tokens.Has("into") {
			s.kind = query
		}
	case first.Is("insert", "update", "delete", "merge"):
		s.changesSession = mayChangeSession(tokens)
	case first.Is("begin", "start", "savepoint", "release"):
		s.kind = readsNothing
	case first.Is("commit", "end", "rollback", "abort"):
		s.kind = endsTransaction
	case first.Is("set") && tokens.Has("snapshot"):
		s.kind = importsSnapshot
	case first.Is("set", "reset"):
		custom := tokens.At(2).Is(".") || tokens.At(1).Is("local", "session") && tokens.At(3).Is(".")
		s.kind, s.changesSession = readsNothing, !custom
	default:
		s.changesSession = true
	}
	return s
}

func mayChangeSession(tokens sqltext.Tokens) bool {
	for i, t := range tokens {
		insertedTable := tokens.At(i-1).Is("into") || tokens.At(i-1).Is(".") && tokens.At(i-3).Is("into")
		if tokens.IsCall(i) && !insertedTable && !slices.Contains(harmlessCalls, t.Text) && !setsCustom(tokens, i) {
			return true
		}
	}
	return tokens.Has("temp", "temporary", "pg_temp", "pg_settings")
}

// setsCustom reports whether the i-th token begins a call like set_config('app.tenant', ...).
// No plan depends on a setting with a dot in its name.
func setsCustom(tokens sqltext.Tokens, i int) bool {
	name := tokens.At(i + 2)
	return tokens[i].Is("set_config") && name.Kind == sqltext.String && strings.Contains(name.Text, ".") && tokens.At(i+3).Is(",")
}

func outline(sql string, tokens sqltext.Tokens) string {
	var text strings.Builder
	for i, t := range tokens {
		if text.Len() > outlineLength {
			break
		}
		if i > 0 && tokens[i-1].End < t.Start {
			text.WriteByte(' ')
		}
		if t.Kind == sqltext.String || t.Kind == sqltext.Number {
			text.WriteByte('?')
		} else {
			text.WriteString(sql[t.Start:t.End])
		}
	}
	return text.String()
}
