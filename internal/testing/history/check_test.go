package history_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	. "github.com/tagevict/tagevict/internal/testing/history"
)

func loaded(at Time, tags ...string) Part { return Part{Key: "k", Tags: tags, Loaded: at} }

func plain(at Time, tags ...string) Part {
	return Part{Key: "k", Tags: tags, Loaded: at, Plain: true}
}

func of(key string, part Part) Part { part.Key = key; return part }

func read(begin, end Time, parts ...Part) Op {
	return Op{Kind: Read, Begin: begin, End: end, Key: "k", Value: Value{Key: "k", Parts: parts}}
}

func set(begin, end Time, part Part) Op {
	return Op{Kind: Set, Begin: begin, End: end, Key: "k", Value: Value{Key: "k", Parts: []Part{part}}}
}

func purge(begin, end Time, tags ...string) Op {
	return Op{Kind: Purge, Begin: begin, End: end, Tags: tags}
}

func failed(op Op) Op { op.Failed = true; return op }

func by(process int, op Op) Op { op.Process = process; return op }

// soft has a window of a second.
func soft(op Op) Op { op.Window = time.Second; return op }

func takingSoft(op Op) Op { op.TakesSoft = true; return op }

func TestCheckOnHandBuiltHistories(t *testing.T) {
	old, unfenced := loaded(1, "a", "b"), plain(1, "a")
	for _, c := range []struct {
		name    string
		ops     []Op
		excused []Period
		stale   int
	}{
		{name: "read after a purge", ops: []Op{purge(2, 3, "a"), read(4, 5, old)}, stale: 1},
		{name: "purge of several tags", ops: []Op{purge(2, 3, "x", "b"), read(4, 5, old)}, stale: 1},
		{name: "one read counts once", ops: []Op{purge(2, 3, "a", "b"), read(4, 5, old)}, stale: 1},
		{name: "miss after a purge", ops: []Op{purge(2, 3, "a"), read(4, 5)}},
		{name: "purge of another tag", ops: []Op{purge(2, 3, "c"), read(4, 5, old)}},
		{name: "tag named like the key", ops: []Op{purge(2, 3, "k"), read(4, 5, old)}},
		{name: "read begins during the purge", ops: []Op{purge(2, 4, "a"), read(3, 5, old)}},
		{name: "load during the purge", ops: []Op{purge(2, 4, "a"), read(5, 6, loaded(3, "a"))}},
		{name: "failed purge", ops: []Op{failed(purge(2, 3, "a")), read(4, 5, old)}},
		{name: "failed purge repeated", ops: []Op{failed(purge(2, 3, "a")), purge(4, 5, "a"), read(6, 7, old)}, stale: 1},
		{name: "quick purge inside a slow one", ops: []Op{purge(2, 9, "a"), purge(3, 4, "a"), read(5, 6, old)}, stale: 1},

		{name: "within a soft purge's window", ops: []Op{soft(purge(2, 3, "a")), takingSoft(read(9e8, 2e9, old))}},
		{name: "after the window", ops: []Op{soft(purge(2, 3, "a")), takingSoft(read(11e8, 2e9, old))}, stale: 1},
		{name: "plain read within the window", ops: []Op{soft(purge(2, 3, "a")), read(4, 5, old)}, stale: 1},
		{name: "hard purge within the window", ops: []Op{soft(purge(2, 3, "a")), purge(4, 5, "b"), takingSoft(read(6, 7, old))}, stale: 1},
		{name: "window extended", ops: []Op{soft(purge(2, 3, "a")), soft(purge(8e8, 9e8, "a")), takingSoft(read(11e8, 2e9, old))}, stale: 1},
		{name: "excused read", ops: []Op{purge(2, 3, "a"), read(4, 7, old), read(6, 7, old)}, excused: []Period{{From: 1, To: 5}}, stale: 1},

		{name: "Set before the purge", ops: []Op{set(2, 3, unfenced), purge(4, 5, "a"), read(6, 7, unfenced)}, stale: 1},
		{name: "Set of an old row after the purge", ops: []Op{purge(2, 3, "a"), set(4, 5, unfenced), read(6, 7, unfenced)}},
		{name: "Set during the purge", ops: []Op{set(2, 4, unfenced), purge(3, 5, "a"), read(6, 7, unfenced)}},
		{name: "failed Set lands late", ops: []Op{failed(set(2, 3, unfenced)), purge(4, 5, "a"), read(6, 7, unfenced)}},
		{name: "failed Set seen before the purge", stale: 1, ops: []Op{
			failed(set(2, 3, unfenced)), read(4, 5, unfenced), purge(6, 7, "a"), read(8, 9, unfenced)}},

		{name: "read after a Delete", ops: []Op{{Kind: Delete, Begin: 2, End: 3, Key: "k"}, read(4, 5, old)}, stale: 1},
		{name: "Delete of another key", ops: []Op{{Kind: Delete, Begin: 2, End: 3, Key: "a"}, read(4, 5, old)}},
		{name: "read after a Clear", ops: []Op{{Kind: Clear, Begin: 2, End: 3}, read(4, 5, loaded(1))}, stale: 1},
		{name: "fill over a later Set", ops: []Op{set(3, 4, plain(2)), read(5, 6, old)}, stale: 1},
		{name: "value of another key", ops: []Op{{Kind: Read, Begin: 2, End: 3, Key: "j", Value: Value{Key: "k", Parts: []Part{old}}}}, stale: 1},

		{name: "page built from a doomed row", ops: []Op{purge(2, 4, "a"), read(5, 6, loaded(3, "page"), old)}, stale: 1},
		{name: "page built during a Clear", ops: []Op{{Kind: Clear, Begin: 2, End: 4}, read(5, 6, loaded(3), old)}, stale: 1},
		{name: "page rebuilt after its Delete", ops: []Op{{Kind: Delete, Begin: 2, End: 3, Key: "k"}, read(5, 6, loaded(4), of("j", old))}},
		{name: "page built from a deleted key", ops: []Op{{Kind: Delete, Begin: 2, End: 4, Key: "j"}, read(5, 6, loaded(3), of("j", old))}, stale: 1},
		{name: "page built from a key that was set", ops: []Op{{Kind: Set, Begin: 2, End: 4, Key: "j"}, read(5, 6, loaded(3), of("j", old))}, stale: 1},
		{name: "page built by hand", ops: []Op{{Kind: Delete, Begin: 2, End: 4, Key: "j"}, read(5, 6, loaded(3), of("", old))}},

		{name: "another process's purge", ops: []Op{by(1, purge(2, 3, "a")), read(4, 5, old)}, stale: 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			for range 2 {
				if stale := Check(c.ops, c.excused...).Stale; len(stale) != c.stale {
					t.Errorf("want %d stale reads, got %v", c.stale, stale)
				}
				slices.Reverse(c.ops)
			}
		})
	}
}

func TestReportCountsAndExplains(t *testing.T) {
	old := loaded(1, "a")
	r := Check([]Op{
		by(1, purge(2, 3, "a")), failed(purge(4, 5, "a")),
		read(6, 8, loaded(7, "a")), read(9, 10), read(1, 12, loaded(0, "a")), read(13, 14, old),
	})
	if r.Ops != 6 || r.Hits != 2 || r.Purges != 1 || r.Failed != 1 || len(r.Stale) != 1 {
		t.Fatalf("got %+v", r)
	}
	const want = `a row tagged ["a"] was loaded at 0; purge ["a"] by process 1 ran from 1ns to 2ns; ` +
		`read "k" by process 0 ran from 12ns to 13ns and returned it`
	if got := r.Stale[0].String(); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestCheckAgreesWithComparingEveryPair(t *testing.T) {
	rng, tags := rand.New(rand.NewPCG(1, 1)), []string{"a", "b", "c"}
	for range 500 {
		times := rng.Perm(60)
		var ops []Op
		for t := range slices.Chunk(times, 3) {
			slices.Sort(t)
			op := read(Time(t[1]), Time(t[2]), loaded(Time(t[0]), tags[rng.IntN(3)]))
			if rng.IntN(2) == 0 {
				op = purge(Time(t[0]), Time(t[1]), tags[rng.IntN(3)])
			}
			ops = append(ops, by(rng.IntN(2), op))
		}
		want := 0
		for _, r := range ops {
			if r.Kind == Read && slices.ContainsFunc(ops, func(p Op) bool {
				part := r.Value.Parts[0]
				return slices.Equal(p.Tags, part.Tags) && part.Loaded < p.Begin && p.End < r.Begin
			}) {
				want++
			}
		}
		if got := len(Check(ops).Stale); got != want {
			t.Fatalf("%d stale reads, want %d, in %+v", got, want, ops)
		}
	}
}
