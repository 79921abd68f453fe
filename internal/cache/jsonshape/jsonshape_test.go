package jsonshape

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"
)

type (
	base           struct{ ID int }
	renamed        struct{ Key int }
	tree           struct{ Children []*tree }
	wrapper[T any] struct{ value T }
)

func (w wrapper[T]) MarshalJSON() ([]byte, error) { return json.Marshal(w.value) }

// shape puts T two levels down in a type whose name is always the same.
func shape[T any]() Shape {
	s, _ := Of(reflect.TypeFor[struct{ Items map[string][]T }]())
	return s
}

func TestEveryChangeOfJSONConflicts(t *testing.T) {
	shapes := []Shape{
		shape[struct{ Price int }](),
		shape[struct{ PriceCents int }](),
		shape[struct{ Price float64 }](),
		shape[struct{ Price string }](),
		shape[struct{ Price *int }](),
		shape[struct{ Price []int }](),
		shape[struct{ Price []byte }](),
		shape[struct{ Price [2]int }](),
		shape[struct{ Price [3]int }](),
		shape[struct{ Price map[string]int }](),
		shape[struct{ Price map[int]int }](),
		shape[struct{ Price any }](),
		shape[struct{ Price time.Time }](),
		shape[struct{ Price tree }](),
		shape[struct{ Price wrapper[base] }](),
		shape[struct{ Price wrapper[renamed] }](),
		shape[struct{ Price, Tax int }](),
		shape[struct{ base }](),
		shape[struct{ renamed }](),
		shape[struct{ Base base }](),
		shape[struct {
			Price int `json:"cents"`
		}](),
		shape[struct {
			Price int `json:",string"`
		}](),
		shape[struct {
			Price int `json:"-"`
		}](),
	}
	for i, a := range shapes {
		for j, b := range shapes {
			if a.Conflicts(b) != (i != j) {
				t.Errorf("shapes %d and %d: Conflicts is %v", i, j, a.Conflicts(b))
			}
		}
	}
}

func TestChangesThatJSONDoesNotSeeKeepTheShape(t *testing.T) {
	want := shape[struct{ ID, Price int }]()
	for i, got := range []Shape{
		shape[struct{ Price, ID int64 }](),
		shape[struct{ ID, Price, hidden int }](),
		shape[struct {
			*base
			Price int
		}](),
		shape[struct {
			base
			ID      int
			Cost    int `json:"Price"`
			Ignored any `json:"-"`
		}](),
	} {
		if got != want {
			t.Errorf("shape %d differs", i)
		}
	}
}

func TestShapeOfAnotherNameOrOfNoneDoesNotConflict(t *testing.T) {
	a, _ := Of(reflect.TypeFor[base]())
	b, _ := Of(reflect.TypeFor[renamed]())
	if a.Conflicts(b) || a.Conflicts(0) || Shape(0).Conflicts(a) {
		t.Error("they conflict")
	}
}

// A shape is stored, so it may not change between releases.
func TestShapeIsStable(t *testing.T) {
	type sample struct {
		base
		Name  string `json:"name,omitempty"`
		When  time.Time
		Parts map[string][]*tree
		Raw   []byte
		Score wrapper[float64]
	}
	if got, _ := Of(reflect.TypeFor[sample]()); fmt.Sprintf("%016x", got) != "283192863a0402b1" {
		t.Errorf("the shape is %016x", got)
	}
}

func TestLossyPartsAreNamed(t *testing.T) {
	type money struct{ cents int }
	type order struct {
		Total money
		Lines []struct{ Extra any }
		Fine  wrapper[any]
		Raw   json.RawMessage
		When  time.Time
		Set   map[string]struct{}
	}
	_, lossy := Of(reflect.TypeFor[order]())
	for i := range lossy {
		lossy[i], _, _ = strings.Cut(lossy[i], " ")
	}
	if got := fmt.Sprint(lossy); got != "[jsonshape.order.Lines[].Extra jsonshape.order.Total]" {
		t.Errorf("got %s", got)
	}
	if _, lossy := Of(reflect.TypeOf(money{cents: 1})); len(lossy) != 1 {
		t.Errorf("got %q for a type with only unexported fields", lossy)
	}
}
