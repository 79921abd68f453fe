package kv

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

func set(t *testing.T, m *Memory, key string, ttl time.Duration) {
	t.Helper()
	if err := m.Set(t.Context(), []Item{{Key: key, Value: []byte("v"), TTL: ttl}}); err != nil {
		t.Fatal(err)
	}
}

func has(t *testing.T, m *Memory, key string) bool {
	t.Helper()
	values, err := m.Get(t.Context(), []string{key})
	if err != nil {
		t.Fatal(err)
	}
	return values[0] != nil
}

func TestExpiredKeysAreReclaimedWithoutBeingRead(t *testing.T) {
	now := time.Now()
	m := NewMemory(MemoryOptions{Now: func() time.Time { return now }})
	set(t, m, "kept", 0)
	for i := range 5000 {
		set(t, m, fmt.Sprint(i), time.Duration(1+i%100)*time.Millisecond)
		now = now.Add(time.Millisecond)
		if len(m.cells) > 200 {
			t.Fatalf("%d keys are held after %d writes", len(m.cells), i)
		}
	}
	if !has(t, m, "kept") || m.recent.Len() != len(m.cells) {
		t.Fatalf("%d keys are left, and %d in the list", len(m.cells), m.recent.Len())
	}
}

func TestAFullMemoryEvictsTheLeastRecentlyUsed(t *testing.T) {
	m := NewMemory(MemoryOptions{MaxBytes: 2 * size("a", []byte("v"))})
	set(t, m, "a", time.Hour)
	set(t, m, "b", 0)
	has(t, m, "a")
	set(t, m, "c", 0)
	err := m.Set(t.Context(), []Item{{Key: "a", Value: make([]byte, 1000)}})
	if !errors.Is(err, store.ErrFull) {
		t.Errorf("an oversized item gave %v", err)
	}
	if a, b, c := has(t, m, "a"), has(t, m, "b"), has(t, m, "c"); !a || b || !c {
		t.Fatalf("held: a %v, b %v, c %v", a, b, c)
	}
}

func TestASlowSubscriberIsDroppedAndHoldsUpNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, resume, ended := NewMemory(MemoryOptions{}), make(chan struct{}), make(chan error)
		go func() { ended <- m.Subscribe(t.Context(), "c", func([]byte) { <-resume }) }()
		synctest.Wait()
		for range backlog + 2 {
			if err := m.Publish(t.Context(), "c", nil); err != nil {
				t.Fatal(err)
			}
		}
		close(resume)
		if err := <-ended; !errors.Is(err, errOverflow) {
			t.Fatal(err)
		}
	})
}
