package tagset_test

import (
	"flag"
	"maps"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

func TestMain(m *testing.M) {
	// The command line is parsed later, and may override these.
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "8", "rapid.steps": "50", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	testserver.VerifyNoLeaks(m)
}

type modelEntry struct {
	value string
	tags  []string
}

// modelTicket is what has happened since a ticket was taken.
type modelTicket struct {
	tagevict.Ticket
	purged []string
}

type model struct {
	*fixture
	entries map[string]modelEntry
	tickets map[string]*modelTicket // those whose key has not been written since
	spent   []tagevict.Ticket
}

var (
	modelKeys = []string{"a", "A", "a b", "0", "{x}", "*", "é", "\x00\xff"}
	modelTags = []string{"a", "ab", "a,b", "0", "{x}", "*", "\x1f", "a\x1fab", "\x1e1", "clock"}

	anyKey  = rapid.SampledFrom(modelKeys)
	anyTags = rapid.SliceOfN(rapid.SampledFrom(modelTags), 0, 4)
)

func (m *model) written(key string) {
	if ticket, ok := m.tickets[key]; ok {
		m.spent = append(m.spent, ticket.Ticket)
		delete(m.tickets, key)
	}
}

func (m *model) draw(t *rapid.T, key string) tagevict.Entry {
	return tagevict.Entry{Key: key, Value: rapid.SliceOfN(rapid.Byte(), 0, 8).Draw(t, "value"), Tags: anyTags.Draw(t, "tags")}
}

func (m *model) store(e tagevict.Entry) {
	m.entries[e.Key] = modelEntry{string(e.Value), slices.Compact(slices.Sorted(slices.Values(e.Tags)))}
	m.written(e.Key)
}

func overlap(a, b []string) bool {
	return slices.ContainsFunc(a, func(s string) bool { return slices.Contains(b, s) })
}

func same[T any](t *rapid.T, what string, got, want T, err error) {
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" || err != nil {
		t.Fatalf("%s: %v (-want +got):\n%s", what, err, diff)
	}
}

func (m *model) changes() map[string]func(*rapid.T) {
	ctx := m.t.Context()
	return map[string]func(*rapid.T){
		"Set": func(t *rapid.T) {
			e := m.draw(t, anyKey.Draw(t, "key"))
			m.check(m.Set(ctx, e.Key, e.Value, 0, e.Tags...))
			m.store(e)
		},
		"SetMany": func(t *rapid.T) {
			var entries []tagevict.Entry
			for _, key := range rapid.SliceOfN(anyKey, 0, 6).Draw(t, "keys") {
				entries = append(entries, m.draw(t, key))
				m.store(entries[len(entries)-1])
			}
			m.check(m.SetMany(ctx, entries))
		},
		"Ticket": func(t *rapid.T) {
			key := anyKey.Draw(t, "key")
			m.tickets[key] = &modelTicket{Ticket: m.ticket(key)}
		},
		"SetFenced": func(t *rapid.T) {
			if len(m.tickets) == 0 {
				t.Skip()
			}
			ticket := m.tickets[rapid.SampledFrom(slices.Sorted(maps.Keys(m.tickets))).Draw(t, "key")]
			e := m.draw(t, ticket.Key)
			stored, err := m.SetFenced(ctx, ticket.Ticket, e.Value, 0, e.Tags...)
			same(t, "SetFenced", stored, !overlap(e.Tags, ticket.purged), err)
			if stored {
				m.store(e)
			}
		},
		"SetFenced with a spent ticket": func(t *rapid.T) {
			if len(m.spent) == 0 {
				t.Skip()
			}
			stored, err := m.SetFenced(ctx, m.spent[rapid.IntRange(0, len(m.spent)-1).Draw(t, "ticket")], nil, 0)
			same(t, "SetFenced", stored, false, err)
		},
		"Delete": func(t *rapid.T) {
			key := anyKey.Draw(t, "key")
			m.check(m.Delete(ctx, key))
			delete(m.entries, key)
			m.written(key)
		},
		"Purge": func(t *rapid.T) {
			tags, before := anyTags.Draw(t, "tags"), len(m.entries)
			maps.DeleteFunc(m.entries, func(_ string, e modelEntry) bool { return overlap(e.tags, tags) })
			for _, ticket := range m.tickets {
				ticket.purged = append(ticket.purged, tags...)
			}
			n, err := m.Purge(ctx, tags...)
			same(t, "Purge", n, before-len(m.entries), err)
		},
		"Clear": func(t *rapid.T) {
			if rapid.IntRange(0, 4).Draw(t, "chance") != 2 {
				t.Skip()
			}
			n, err := m.Clear(ctx)
			same(t, "Clear", n, len(m.entries), err)
			clear(m.entries)
			for key := range m.tickets {
				m.written(key)
			}
		},
		"list": m.compareListings,
		"":     m.compareValues,
	}
}

func (m *model) compareValues(t *rapid.T) {
	want := map[string][]byte{}
	for key, e := range m.entries {
		want[key] = []byte(e.value)
	}
	got, err := m.GetMany(m.t.Context(), modelKeys...)
	same(t, "GetMany", got, want, err)
}

func (m *model) compareListings(t *rapid.T) {
	ctx, keysOf := m.t.Context(), map[string][]string{}
	for _, key := range slices.Sorted(maps.Keys(m.entries)) {
		for _, tag := range m.entries[key].tags {
			keysOf[tag] = append(keysOf[tag], key)
		}
	}
	tag, key := rapid.SampledFrom(modelTags).Draw(t, "tag"), anyKey.Draw(t, "key")
	same(t, "Keys", sorted(m.t, m.Keys(ctx, tag)), keysOf[tag], nil)

	want, exists := m.entries[key]
	same(t, "tags", m.lookup(key)[0].Tags, want.tags, nil)
	value, found, err := m.Get(ctx, key)
	same(t, "Get", found, exists, err)
	same(t, "Get", string(value), want.value, nil)
}

func TestStoreMatchesModel(t *testing.T) {
	cases(t, map[string]func(*testing.T, *fixture){"": func(t *testing.T, f *fixture) {
		rapid.Check(t, func(r *rapid.T) {
			mode := rapid.SampledFrom([]tagset.ReadMode{tagset.ReadPlain, tagset.ReadVerified}).Draw(r, "mode")
			m := &model{fixture: open(t, f.server, tagset.Options{ReadMode: mode}), entries: map[string]modelEntry{}, tickets: map[string]*modelTicket{}}
			r.Repeat(m.changes())
		})
	}})
}
