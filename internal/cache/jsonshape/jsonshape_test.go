package jsonshape

import (
	"encoding/json"
	"fmt"
	"reflect"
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

// shape puts T two levels down in another type.
func shape[T any]() uint32 {
	return Of(reflect.TypeFor[struct{ Items map[string][]T }](), false).Structure
}

func TestEveryChangeOfJSONConflicts(t *testing.T) {
	shapes := []uint32{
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
			if (a == b) != (i == j) {
				t.Errorf("shapes %d and %d: equal is %v", i, j, a == b)
			}
		}
	}
}

func TestChangesThatJSONDoesNotSeeKeepTheShape(t *testing.T) {
	want := shape[struct{ ID, Price int }]()
	for i, got := range []uint32{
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
	if got := Of(reflect.TypeFor[sample](), false).Named; fmt.Sprintf("%016x", got) != "283192863a0402b1" {
		t.Errorf("the shape is %016x", got)
	}
}

func TestPlainTypesAreNotLossy(t *testing.T) {
	type plain struct {
		base
		Name  string `json:"name,omitempty"`
		Parts map[string][]*tree
		Raw   []byte
		Set   map[int]struct{}
		Price *float64 `json:",omitempty"`
	}
	if Of(reflect.TypeFor[*plain](), false).Lossy {
		t.Error("its values would be decoded at each write")
	}
}
