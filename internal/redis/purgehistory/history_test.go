package purgehistory

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestMain(m *testing.M) { testserver.VerifyNoLeaks(m) }

func read(t *testing.T, config Config) []Record {
	t.Helper()
	records, unreadable, err := Read(t.Context(), config.Runner, config.Namespace, time.Time{})
	if err != nil || unreadable > 0 {
		t.Fatalf("Read: %d unreadable, %v", unreadable, err)
	}
	return records
}

// write records changes with a Writer of their own.
func write(config Config, changes ...Change) {
	w := NewWriter(config)
	defer w.Close()
	for _, change := range changes {
		w.Add(context.Background(), change)
	}
}

func purges(n int) (changes []Change) {
	for i := range n {
		changes = append(changes, Change{Kind: Purge, Names: []string{fmt.Sprint("product:", i)}})
	}
	return changes
}

func TestHistory(t *testing.T) {
	t.Parallel()
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		run := runner.New(server.Client(t), 0)

		t.Run("keeps every field", func(t *testing.T) {
			config := Config{Runner: run, Namespace: testserver.Namespace(), Actor: "ann@desk"}
			changes := []Change{
				{Kind: SoftPurge, Names: []string{"a", "\xff\x00"}, Deleted: 300, Window: 30 * time.Second},
				{Kind: Clear, Uncounted: true, Incomplete: true},
			}
			ended, cancel := context.WithCancel(tagevict.WithReason(t.Context(), "sale"))
			cancel()
			w, start := NewWriter(config), time.Now().Truncate(time.Microsecond)
			w.Add(ended, changes[0])
			w.Add(ended, changes[1])
			w.Close()
			records := read(t, config)
			if len(records) != 2 {
				t.Fatalf("got %+v", records)
			}
			for i, r := range records {
				want := Record{Change: changes[1-i], At: r.At, By: "ann@desk", Reason: "sale"}
				if !reflect.DeepEqual(r, want) || r.At.Before(start) || r.At.After(time.Now()) {
					t.Errorf("got %+v, want %+v", r, want)
				}
			}
		})

		t.Run("a bulk purge is one record and leaves the others", func(t *testing.T) {
			config := Config{Runner: run, Namespace: testserver.Namespace(), Bytes: 64 << 10}
			bulk := Change{Kind: Purge, Names: slices.Repeat([]string{"product:12345"}, 50_000)}
			write(config, append(purges(100), bulk)...)
			records := read(t, config)
			if len(records) != 101 || len(records[0].Names)+records[0].Omitted != 50_000 {
				t.Errorf("%d records, of which the last has %d+%d names", len(records), len(records[0].Names), records[0].Omitted)
			}
			if !strings.HasPrefix(records[0].By, "purgehistory.test@") {
				t.Errorf("the default actor is %q", records[0].By)
			}
		})

		t.Run("drops the oldest, within the size that any writer has set", func(t *testing.T) {
			config := Config{Runner: run, Namespace: testserver.Namespace(), Bytes: 64 << 10}
			write(config, purges(1)...)
			config.Bytes = 0
			write(config, purges(10_000)...)
			records := read(t, config)
			if len(records) < 1000 || len(records) > 2500 {
				t.Fatalf("%d records in 64 KiB", len(records))
			}
			for i, r := range records {
				if want := fmt.Sprint("product:", 9999-i); r.Names[0] != want {
					t.Fatalf("record %d is of %s, want %s", i, r.Names[0], want)
				}
			}
		})

		t.Run("a negative size turns it off", func(t *testing.T) {
			config := Config{Runner: run, Namespace: testserver.Namespace(), Bytes: -1}
			if write(config, purges(1)...); len(read(t, config)) > 0 {
				t.Error("the purge was recorded")
			}
		})
	})
}
