// Package display makes names, sizes and durations fit to be shown.
package display

import (
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/width"
)

// Name returns a key or tag as it is if that is safe and unambiguous on a
// terminal, and otherwise in double quotes with Go's escapes.
func Name(name string) string {
	if name == "" || name[0] == '"' || name != strings.TrimSpace(name) || Line(name) != name {
		return strconv.Quote(name)
	}
	return name
}

// Line escapes whatever in text could break the line or command a terminal:
// control characters, changes of direction and bytes that are not UTF-8.
func Line(text string) string { return escape(text, "") }

// Text is Line that keeps newlines and tabs.
func Text(text string) string { return escape(text, "\n\t") }

func escape(text, keep string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		invalid := r == utf8.RuneError && size == 1
		if !invalid && (unicode.IsGraphic(r) || strings.ContainsRune(keep, r)) {
			out.WriteString(text[:size])
		} else {
			quoted := strconv.QuoteToASCII(text[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		}
		text = text[size:]
	}
	return out.String()
}

const encodedPrefix = "base64:"

// JSONName returns a name as text that any JSON parser keeps intact. One that is
// not UTF-8 becomes "base64:" and its encoding, and so does one that starts with
// that prefix, so that no two names share a form.
func JSONName(name string) string {
	if utf8.ValidString(name) && !strings.HasPrefix(name, encodedPrefix) {
		return name
	}
	return encodedPrefix + base64.StdEncoding.EncodeToString([]byte(name))
}

// Width returns the number of terminal columns that printable text takes.
func Width(text string) int {
	columns := 0
	for _, r := range text {
		switch kind := width.LookupRune(r).Kind(); {
		case unicode.In(r, unicode.Mn, unicode.Me):
		case kind == width.EastAsianWide, kind == width.EastAsianFullwidth:
			columns += 2
		default:
			columns++
		}
	}
	return columns
}

// Bytes returns a size such as "512 B" or "1.5 MiB".
func Bytes(n int64) string {
	if n < 1024 {
		return fmt.Sprintf("%d B", n)
	}
	size, unit := float64(n)/1024, 0
	for ; size >= 1023.95; size /= 1024 {
		unit++
	}
	return fmt.Sprintf("%.1f %ciB", size, "KMGTPE"[unit])
}

// SafeJSON escapes the characters of compact JSON that encoding/json lets pass
// and a terminal may obey, such as C1 controls. The meaning is unchanged.
func SafeJSON(text string) string {
	unsafe := func(r rune) bool { return !unicode.IsGraphic(r) }
	if !strings.ContainsFunc(text, unsafe) {
		return text
	}
	var out strings.Builder
	for _, r := range text {
		if !unsafe(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	return out.String()
}
