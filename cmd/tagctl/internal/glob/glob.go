// Package glob matches names against shell-style patterns. Unlike in path.Match,
// a slash is a character like any other.
package glob

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/tagevict/tagevict/internal/limits"
)

// maxPattern has room for the longest tag with every byte escaped. A match takes
// time in proportion to the pattern's length times the name's.
const maxPattern = 2 * limits.MaxTag

// Compile returns a function that reports whether a whole name matches pattern.
// "*" is any text, "?" any character, "[a-z]" one of a class and "[^a-z]" or
// "[!a-z]" one outside it. A backslash makes the next character stand for itself.
func Compile(pattern string) (func(name string) bool, error) {
	if err := limits.Length("a pattern", pattern, maxPattern); err != nil {
		return nil, err
	}
	source, err := translate(pattern)
	if err != nil {
		return nil, fmt.Errorf("%w: the pattern %s %w", limits.ErrInvalid, limits.Quote(pattern), err)
	}
	expression, err := regexp.Compile(source)
	if err != nil {
		return nil, fmt.Errorf("%w: the pattern %s has a backward range", limits.ErrInvalid, limits.Quote(pattern))
	}
	return expression.MatchString, nil
}

func translate(pattern string) (string, error) {
	if !utf8.ValidString(pattern) {
		return "", errors.New("is not UTF-8")
	}
	var out strings.Builder
	escaped, inClass, classStart := false, false, 0
	for i, r := range pattern {
		switch {
		case escaped:
			escaped = false
			fmt.Fprintf(&out, `\x{%x}`, r)
		case r == '\\':
			escaped = true
		case inClass && i == classStart && (r == '^' || r == '!'):
			out.WriteByte('^')
		case inClass && (r == ']' || r == '-'):
			inClass = r != ']'
			out.WriteRune(r)
		case !inClass && r == '[':
			inClass, classStart = true, i+1
			out.WriteRune(r)
		case !inClass && r == '*':
			if !strings.HasSuffix(out.String(), ".*") { // a run of stars means no more than one
				out.WriteString(".*")
			}
		case !inClass && r == '?':
			out.WriteString(".")
		default:
			fmt.Fprintf(&out, `\x{%x}`, r)
		}
	}
	if escaped || inClass {
		return "", errors.New(`ends inside a [class] or after a \`)
	}
	source := out.String()
	if strings.Contains(source, "[]") || strings.Contains(source, "[^]") {
		return "", errors.New("has an empty class")
	}
	return `(?s)^` + source + `$`, nil
}
