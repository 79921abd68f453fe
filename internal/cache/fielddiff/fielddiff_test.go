package fielddiff

import (
	"fmt"
	"testing"
	"time"
)

type (
	base struct{ ID int }
	line struct {
		Name string `json:"name,omitempty"`
	}
	order struct {
		base
		Lines   []line `json:"lines"`
		ByEmail map[string]line
		When    time.Time
		Next    *order
		Extra   any
	}
)

func TestNamesComeFromTheTypeAlone(t *testing.T) {
	sample := func() *order {
		return &order{Lines: []line{{"a"}}, ByEmail: map[string]line{"ann@example.com": {"a"}}, Next: &order{}, Extra: 1}
	}
	for want, change := range map[string]func(*order){
		"[]":               func(*order) {},
		"[ID When]":        func(o *order) { o.ID, o.When = 1, time.Now() },
		"[lines[].name]":   func(o *order) { o.Lines[0].Name = "b" },
		"[lines]":          func(o *order) { o.Lines = nil },
		"[ByEmail[].name]": func(o *order) { o.ByEmail["ann@example.com"] = line{"b"} },
		"[ByEmail]":        func(o *order) { o.ByEmail = map[string]line{"bob@example.com": {"a"}} },
		"[Next.ID]":        func(o *order) { o.Next.ID = 1 },
		"[Extra Next]":     func(o *order) { o.Next, o.Extra = nil, "text" },
	} {
		changed := sample()
		change(changed)
		if got := fmt.Sprint(Names(sample(), changed)); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	if got := Names("a", "b"); len(got) != 0 {
		t.Errorf("got %q for two strings", got)
	}
}

func TestValueThatContainsItselfHasABoundedAnswer(t *testing.T) {
	a, b := &order{}, &order{base: base{1}}
	a.Next, b.Next = a, b
	if n := len(Names(a, b)); n == 0 || n > maxNames {
		t.Errorf("got %d names", n)
	}
}
