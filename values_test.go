package tagevict_test

import (
	"context"
	"encoding/json"
	"fmt"
	"math/big"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
)

func returns[T any](value T) func(context.Context, *tagevict.Fill) (T, error) {
	return func(_ context.Context, fill *tagevict.Fill) (T, error) {
		fill.Tag("t")
		return value, nil
	}
}

// finds reports whether a new cache of T hits the key "k".
func finds[T any](w world, store tagevict.Store, name string) bool {
	_, ok, err := open[T](w, store, tagevict.Options{Name: name, Logger: w.logger()}).Get(w.Context(), "k")
	check(w, err)
	return ok
}

func TestEntryGoesOnlyToACacheOfItsStructureAndName(t *testing.T) {
	type (
		item    struct{ Price int }
		renamed struct{ Price int64 }
		changed struct{ PriceCents int }
	)
	staged(t, func(w world) {
		ctx, store := w.Context(), w.store()
		check(w, open[item](w, store, tagevict.Options{Name: "shop"}).Set(ctx, "k", item{999}, 0))
		equal(w, "same structure", finds[item](w, store, "shop") && finds[*item](w, store, "") && finds[renamed](w, store, "shop"), true)
		equal(w, "log lines", w.log.count(""), 0)
		equal(w, "another structure", finds[changed](w, store, "shop") || finds[string](w, store, "") || finds[[]byte](w, store, "") || finds[any](w, store, ""), false)
		equal(w, "another name", finds[item](w, store, "stock"), false)
		equal(w, "log lines", w.log.count("not meant for this cache"), 5)

		for _, cents := range []int{5, 6} {
			got, err := open[changed](w, store, tagevict.Options{Logger: w.logger()}).GetOrLoad(ctx, "k", returns(changed{cents}))
			check(w, err)
			equal(w, "the value that replaced it", got, changed{5})
		}
		equal(w, "a named cache and an entry without a name", finds[changed](w, store, "shop"), true)

		setRaw(w, store, "k", `{"Price":5}`)
		equal(w, "written through the store", finds[item](w, store, "shop") && finds[string](w, store, ""), true)

		hex, err := tagevict.NewWithCodec(store, hexCodec{}, tagevict.Options{})
		check(w, err)
		defer hex.Close()
		check(w, hex.Set(ctx, "k", 0x10, 0))
		equal(w, "another codec", finds[int64](w, store, ""), false)
	})
}

func TestNotFoundGoesOnlyToACacheOfItsStructure(t *testing.T) {
	staged(t, func(w world) {
		users, store := w.process(tagevict.Options{})
		begin(w.Context(), users, "42", fails(tagevict.ErrNotFound, "user:42")).fails(w, tagevict.ErrNotFound)
		_, err := open[product](w, store, tagevict.Options{Logger: w.logger()}).GetOrLoad(w.Context(), "42", returns(product{}))
		check(w, err)
	})
}

func TestEntryWithTheShapeOfFormat1GoesToItsOwnTypeAlone(t *testing.T) {
	staged(t, func(w world) {
		const shapeOfProduct = 0xae3444c823968bf8
		store := w.store()
		_, err := store.Backend().Write(w.Context(), []tagevict.Entry{{Key: "k", Value: []byte(`{"Name":"tea","Price":2}`), Shape: shapeOfProduct}})
		check(w, err)
		equal(w, "its own type", finds[product](w, store, "") && finds[*product](w, store, "shop"), true)
		equal(w, "another", finds[struct{ Name string }](w, store, ""), false)
	})
}

// notStored checks that a value is returned whole and not kept, and that one line says why.
func notStored[T any](t *testing.T, value T, field string) {
	t.Helper()
	staged(t, func(w world) {
		store := w.store()
		c := open[T](w, store, tagevict.Options{MemoryBytes: 1 << 20, Logger: w.logger()})
		got := make(chan T)
		for range 3 {
			go func() {
				v, _ := c.GetOrLoad(w.Context(), "k", func(context.Context, *tagevict.Fill) (T, error) { time.Sleep(time.Second); return value, nil })
				got <- v
			}()
		}
		for range 3 {
			equal(w, "a caller has the value with "+field, reflect.DeepEqual(<-got, value), true)
		}
		equal(w, "a load stored "+field, rawHit(w, store, "k").Hit, false)
		setRaw(w, store, "k", "older")
		check(w, c.Set(w.Context(), "k", value, 0))
		equal(w, "an entry is left after a Set of "+field, rawHit(w, store, "k").Hit, false)
		equal(w, "log lines, and those with "+field, fmt.Sprint(w.log.count(""), w.log.count("bring back "+field)), "1 1")
	})
}

func TestValueThatJSONWouldChangeIsNotStored(t *testing.T) {
	type (
		left   struct{ ID int }
		right  struct{ ID int }
		hidden struct {
			Banned bool `json:"-"`
		}
		clash struct {
			left
			right
		}
		stamped struct {
			time.Time
			Note string
		}
		Optional struct {
			N int `json:",omitempty"`
		}
	)
	notStored(t, struct{ Total struct{ cents int } }{struct{ cents int }{1}}, "Total.cents")
	notStored(t, redacted{1, "secret"}, "Hash")
	notStored(t, []hidden{{}, {true}}, "[].Banned")
	notStored(t, clash{left{1}, right{2}}, "ID")
	notStored(t, stamped{time.Unix(0, 0), "late"}, "Note")
	notStored(t, map[string]any{"id": 1}, "[]")
	notStored(t, struct{ Digest string }{"\xff"}, "Digest")
	notStored(t, struct{ Keys map[string]int }{map[string]int{"\xff": 1}}, "Keys")
	notStored(t, struct{ List *[]int }{new([]int)}, "List")
	notStored(t, struct{ *Optional }{&Optional{}}, "Optional")
	notStored(t, struct{ Raw json.RawMessage }{[]byte(`{"a": 1}`)}, "Raw")
	notStored(t, struct{ Number json.Number }{}, "Number")
	notStored(t, struct{ Err error }{errSource}, "the value")
	notStored(t, struct{ Born time.Time }{time.Date(1880, 1, 1, 0, 0, 0, 0, time.FixedZone("LMT", 3208))}, "Born")
}

// stored checks that a value is kept, and returns what a miss and a hit give.
func stored[T any](t *testing.T, value T) (miss, hit T) {
	t.Helper()
	staged(t, func(w world) {
		c := open[T](w, w.store(), tagevict.Options{})
		var err error
		miss, err = c.GetOrLoad(w.Context(), "k", returns(value))
		check(w, err)
		var ok bool
		hit, ok, _ = c.Get(w.Context(), "k")
		equal(w, fmt.Sprintf("%T is stored", value), ok, true)
	})
	return miss, hit
}

func TestValueThatJSONBringsBackIsStored(t *testing.T) {
	stored(t, struct{ At time.Time }{time.Now()})
	stored(t, struct{ Name, unset string }{Name: "a real \ufffd and <html>"})
	stored(t, map[string]any{"price": 2.5, "labels": []any{"new"}})
	stored(t, []*big.Int{new(big.Int), big.NewInt(-7)})
	stored(t, netip.MustParseAddr("127.0.0.1"))

	type listing struct {
		Labels []string `json:",omitempty"`
	}
	miss, hit := stored(t, listing{[]string{}})
	equal(t, "a miss equals a hit where JSON leaves out an empty list", reflect.DeepEqual(miss, hit), true)
}

type redacted struct {
	ID   int
	Hash string
}

func (u redacted) Equal(o redacted) bool        { return u.ID == o.ID }
func (u redacted) MarshalJSON() ([]byte, error) { return json.Marshal(map[string]int{"ID": u.ID}) }
