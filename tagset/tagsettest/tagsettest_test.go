package tagsettest_test

import (
	"testing"
	"time"

	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

func TestAdvanceExpiresEntries(t *testing.T) {
	store := tagsettest.New(t, tagset.Options{})
	if err := store.Set(t.Context(), "k", []byte("v"), time.Hour, "t"); err != nil {
		t.Fatal(err)
	}
	store.Advance(time.Hour - time.Second)
	if info, ok, err := store.Inspect(t.Context(), "k"); !ok || err != nil || info.TTL != time.Second {
		t.Fatalf("Inspect() = %+v, %v, %v; want a second left", info, ok, err)
	}
	store.Advance(time.Second)
	if _, ok, err := store.Get(t.Context(), "k"); ok || err != nil {
		t.Fatalf("Get() = %v, %v; want a miss", ok, err)
	}
}

func TestAdvanceEndsAHoldOff(t *testing.T) {
	store := tagsettest.New(t, tagset.Options{HoldOff: time.Minute})
	for _, want := range []bool{false, true} {
		ticket, err := store.Ticket(t.Context(), "k")
		if err != nil {
			t.Fatal(err)
		}
		if stored, err := store.SetFenced(t.Context(), ticket, nil, 0, "t"); stored != want || err != nil {
			t.Fatalf("SetFenced() = %v, %v; want %v", stored, err, want)
		}
		store.Advance(time.Minute)
	}
}
