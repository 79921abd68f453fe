// Package sqltext splits PostgreSQL's SQL into tokens. It parses nothing.
package sqltext

import (
	"slices"
	"strings"
)

// Kind is what a token is.
type Kind int

// The kinds of token.
const (
	Word     Kind = iota + 1 // a keyword or a name, in lower case
	Quoted                   // a name that was in double quotes
	String                   // a literal, with any backslashes as they were written
	Number                   // digits
	Param                    // the digits of $1
	Operator                 // such as = or ->>
	Mark                     // :: or any other single character
)

// Token is a piece of SQL, without its quotes.
type Token struct {
	Kind       Kind
	Text       string
	Start, End int // its place in the SQL
}

// Is reports whether t is one of the given keywords, operators or marks.
func (t Token) Is(texts ...string) bool {
	return (t.Kind == Word || t.Kind == Operator || t.Kind == Mark) && slices.Contains(texts, t.Text)
}

// IsName reports whether t could name something.
func (t Token) IsName() bool { return t.Kind == Word || t.Kind == Quoted }

// Tokens is SQL without its spaces and comments.
type Tokens []Token

// At returns the i-th token, or the zero Token if there is none.
func (ts Tokens) At(i int) Token {
	if i < 0 || i >= len(ts) {
		return Token{}
	}
	return ts[i]
}

// IsCall reports whether the i-th token could be the name in a function call.
func (ts Tokens) IsCall(i int) bool { return ts[i].IsName() && ts.At(i+1).Is("(") }

// Has reports whether any of the keywords is among the tokens.
func (ts Tokens) Has(keywords ...string) bool {
	return slices.ContainsFunc(ts, func(t Token) bool { return t.Is(keywords...) })
}

// Split reads SQL as a server with standard_conforming_strings does. A quote or a
// comment that is never closed runs to the end.
func Split(sql string) Tokens {
	var tokens Tokens
	for at := 0; at < len(sql); {
		kind, text, length := next(sql[at:])
		if kind != 0 {
			tokens = append(tokens, Token{kind, text, at, at + length})
		}
		at += length
	}
	return tokens
}

// next reads one token from the start of s. The kind is 0 for a space or a comment.
func next(s string) (kind Kind, text string, length int) {
	switch c := s[0]; {
	case c <= ' ':
		return 0, "", 1
	case strings.HasPrefix(s, "--"):
		return 0, "", span(s, func(c byte) bool { return c != '\n' && c != '\r' })
	case strings.HasPrefix(s, "/*"):
		return 0, "", commentLength(s)
	case c == '\'':
		text, length = unquote(s, false)
		return String, text, length
	case strings.HasPrefix(s, "e'"), strings.HasPrefix(s, "E'"):
		text, length = unquote(s[1:], true)
		return String, text, 1 + length
	case c == '"':
		text, length = unquote(s, false)
		return Quoted, text, length
	case c == '$':
		return afterDollar(s)
	case isDigit(c):
		length = span(s, isDigit)
		return Number, s[:length], length
	case isLetter(c):
		length = span(s, func(c byte) bool { return isLetter(c) || isDigit(c) || c == '$' })
		return Word, strings.Map(lowerASCII, s[:length]), length
	case isOperator(c):
		length = operatorLength(s)
		return Operator, s[:length], length
	case strings.HasPrefix(s, "::"):
		return Mark, "::", 2
	}
	return Mark, s[:1], 1
}

// afterDollar reads a parameter, or a string such as $$text$$ or $tag$text$tag$.
func afterDollar(s string) (kind Kind, text string, length int) {
	if n := span(s[1:], isDigit); n > 0 {
		return Param, s[1 : 1+n], 1 + n
	}
	end := 1 + span(s[1:], func(c byte) bool { return isLetter(c) || isDigit(c) })
	if !strings.HasPrefix(s[end:], "$") {
		return Mark, "$", 1
	}
	text, rest, _ := strings.Cut(s[end+1:], s[:end+1])
	return String, text, len(s) - len(rest)
}

// unquote reads up to the quote that s starts with. A doubled quote stands for one.
func unquote(s string, backslashes bool) (text string, length int) {
	quote := s[:1]
	for i := 1; i < len(s); i++ {
		if backslashes && s[i] == '\\' || strings.HasPrefix(s[i:], quote+quote) {
			i++
		} else if s[i] == quote[0] {
			return strings.ReplaceAll(s[1:i], quote+quote, quote), i + 1
		}
	}
	return s[1:], len(s)
}

// commentLength allows for comments inside the comment, as PostgreSQL does.
func commentLength(s string) int {
	for i, depth := 0, 0; i+1 < len(s); i++ {
		switch s[i : i+2] {
		case "/*":
			depth++
			i++
		case "*/":
			i++
			if depth--; depth == 0 {
				return i + 1
			}
		}
	}
	return len(s)
}

// operatorLength stops before a comment, and before a sign as in a=-1.
func operatorLength(s string) int {
	operator := s[:span(s, isOperator)]
	operator, _, _ = strings.Cut(operator, "--")
	operator, _, _ = strings.Cut(operator, "/*")
	if !strings.ContainsAny(operator, "~!@#%^&|`?") {
		operator = strings.TrimRight(operator, "+-")
	}
	return max(len(operator), 1)
}

func span(s string, matches func(byte) bool) (n int) {
	for n < len(s) && matches(s[n]) {
		n++
	}
	return n
}

func isDigit(c byte) bool    { return '0' <= c && c <= '9' }
func isOperator(c byte) bool { return strings.IndexByte("+-*/<>=~!@#%^&|`?", c) >= 0 }

func isLetter(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || c == '_' || c >= 0x80
}

func lowerASCII(c rune) rune {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}
