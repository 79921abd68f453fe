package fielddiff

import (
	"fmt"
	"strings"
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
		if got := fmt.Sprint(Compare(sample(), changed).Fields); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	if got := Compare("a", "b").Fields; len(got) != 0 {
		t.Errorf("got %q for two strings", got)
	}
}

func TestValueThatContainsItselfHasABoundedAnswer(t *testing.T) {
	a, b := &order{}, &order{base: base{1}}
	a.Next, b.Next = a, b
	if n := len(Compare(a, b).Fields); n == 0 || n > maxNames {
		t.Errorf("got %d names", n)
	}
}

// decimal has several forms for one number, as 1.5 and 1.50.
type decimal struct{ digits string }

func (d decimal) MarshalText() ([]byte, error) { return []byte(strings.TrimRight(d.digits, "0")), nil }
func (d decimal) Equal(other decimal) bool {
	return strings.TrimRight(d.digits, "0") == strings.TrimRight(other.digits, "0")
}

// entity's Equal says nothing about its content.
type entity struct{ ID, secret int }

func (e entity) Equal(other entity) bool { return e.ID == other.ID }

func TestOnlyOtherFormsOfAValueAreEqual(t *testing.T) {
	type date time.Time
	type hidden struct{ at map[string]any }
	now := time.Now()
	same := now.Round(0).In(time.FixedZone("", 3600))
	for i, tc := range []struct {
		a, b any
		want string
	}{
		{now, same, "{false [] false}"},
		{date(now), date(same), "{false [] false}"},
		{hidden{map[string]any{"k": now}}, hidden{map[string]any{"k": same}}, "{false [] false}"},
		{hidden{map[string]any{"k": now}}, hidden{map[string]any{"k": now.Add(1)}}, "{true [at[]] false}"},
		{decimal{"1.50"}, decimal{"1.5"}, "{false [] false}"},
		{decimal{"1.50"}, decimal{"1.6"}, "{true [] false}"},
		{entity{1, 2}, entity{1, 0}, "{true [secret] false}"},
		{[]int{}, []int(nil), "{false [] true}"},
		{[2]byte{1}, [2]byte{2}, "{true [] false}"},
		{1, 1.0, "{true [] false}"},
	} {
		if got := fmt.Sprint(Compare(tc.a, tc.b)); got != tc.want {
			t.Errorf("case %d: got %s, want %s", i, got, tc.want)
		}
	}
}
