package glob

import (
	"errors"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/limits"
)

func TestPatternsMatchWholeNames(t *testing.T) {
	for _, c := range []struct {
		pattern string
		yes, no []string
	}{
		{"product:*", []string{"product:", "product:a/b", "product:\n\xff"}, []string{"Product:1", "my-product:1"}},
		{"a?c", []string{"abc", "aéc", "a/c"}, []string{"ac", "abbc", "abc\n"}},
		{"[a-c]1", []string{"b1"}, []string{"d1", "-1"}},
		{"[!a-c]", []string{"d", "!"}, []string{"b"}},
		{"[^*]", []string{"a"}, []string{"*"}},
		{`a\*`, []string{"a*"}, []string{"ab"}},
		{`[\]]`, []string{"]"}, []string{`\`}},
		{"a.b+(c)|{d}$", []string{"a.b+(c)|{d}$"}, []string{"axbbc", "{d}"}},
	} {
		match, err := Compile(c.pattern)
		if err != nil {
			t.Fatal(err)
		}
		for i, name := range append(c.yes, c.no...) {
			if want := i < len(c.yes); match(name) != want {
				t.Errorf("%q matches %q: want %v", c.pattern, name, want)
			}
		}
	}
}

func TestMalformedPatternsAreRefused(t *testing.T) {
	for _, pattern := range []string{"", "[a", `a\`, "[]", "[]a]", "[!]", "[z-a]", "\xff", strings.Repeat("*", 100_000)} {
		if _, err := Compile(pattern); !errors.Is(err, limits.ErrInvalid) {
			t.Errorf("%.20q: %v", pattern, err)
		}
	}
}

func TestARunOfStarsCostsNoMoreThanOne(t *testing.T) {
	one, _ := translate(`a*\**?*`)
	if many, err := translate(`a****\***?**`); many != one || strings.Count(one, ".*") != 3 || err != nil {
		t.Errorf("got %s and %s, %v", one, many, err)
	}
}
