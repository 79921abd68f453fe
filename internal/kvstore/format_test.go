package kvstore

import (
	"bytes"
	"encoding/hex"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/versioned/kv"
)

// snapshot reads lines of a name and fields in hexadecimal.
func snapshot(t testing.TB, version string) map[string][]byte {
	text, err := os.ReadFile("../../testdata/formats/" + version + "/kv-store.txt")
	if err != nil {
		t.Fatal(err)
	}
	values := map[string][]byte{}
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); len(fields) > 0 && fields[0] != "#" {
			if values[fields[0]], err = hex.DecodeString(strings.Join(fields[1:], "")); err != nil {
				t.Fatal(err)
			}
		}
	}
	return values
}

func TestFormat1StillReads(t *testing.T) {
	r, values := newRig(t), snapshot(t, "v1")
	for key, value := range values {
		r.check(r.memory.Set(t.Context(), []kv.Item{{Key: key, Value: value}}))
	}
	found := r.lookup("k")
	if want := (store.Found{Ticket: found.Ticket, Hit: true, Value: []byte("hello"), Tags: []string{"a"}, TTL: time.Hour}); !reflect.DeepEqual(found, want) {
		t.Errorf("got %+v", found)
	}
	earlier := r.ticket("k")
	earlier.Moment.Clock--
	r.wantFill(false, earlier, "b")
	r.wantFill(false, earlier, "c")
	r.wantFill(true, earlier, "a")
	r.check(r.Delete(t.Context(), "k"))
	r.want(false, "k")
	if got := decodeMessage(values["keys"]); !got.notice.All {
		t.Errorf("a notice of format 1 reads as %+v", got)
	}
}

func TestFormat2StillReads(t *testing.T) {
	r, values := newRig(t), snapshot(t, "v1")
	maps.Copy(values, snapshot(t, "v2"))
	for key, value := range values {
		r.check(r.memory.Set(t.Context(), []kv.Item{{Key: key, Value: value}}))
	}
	found := r.lookup("k")
	want := store.Found{Ticket: found.Ticket, Hit: true, Value: []byte("hello"), Tags: []string{"a"}, TTL: time.Hour, Shape: 7, Written: time.Unix(1_800_000_000, 0)}
	if !reflect.DeepEqual(found, want) {
		t.Errorf("got %+v", found)
	}
	if got := decodeTiers(values[names.Tiers()]); !maps.Equal(got, tiers{9: 3}) {
		t.Errorf("the tiers read as %v", got)
	}
	for name, want := range map[string]message{
		"notice":    {sender: 9, id: 1, notice: store.Notice{Keys: []string{"k"}, Tags: []string{"a"}}},
		"heartbeat": {sender: 9, id: 1},
	} {
		if got := decodeMessage(values[name]); !reflect.DeepEqual(got, want) || !bytes.Equal(want.encode(), values[name]) {
			t.Errorf("%s reads as %+v and is written as %x", name, got, want.encode())
		}
	}
}

func FuzzWhatDecodesEncodesAlike(f *testing.F) {
	for _, value := range slices.Concat(slices.Collect(maps.Values(snapshot(f, "v1"))), slices.Collect(maps.Values(snapshot(f, "v2")))) {
		for n := range len(value) + 1 {
			f.Add(value[:n])
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		alike := func(decoded bool, encoded []byte) {
			if decoded && !bytes.Equal(encoded, data) {
				t.Errorf("%x is written back as %x", data, encoded)
			}
		}
		r, m, l := decodeRow(data), decodeMarker(data), decodeLog(data)
		alike(r.guard != 0 && data[0] == rowVersion, r.encode())
		alike(m.stamp != 0, m.encode())
		alike(l.id != 0, l.encode())
	})
}
