package kvstore

import (
	"bytes"
	"encoding/hex"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned/kv"
)

// snapshot reads lines of a name and fields in hexadecimal.
func snapshot(t testing.TB) map[string][]byte {
	text, err := os.ReadFile("../../testdata/formats/v1/kv-store.txt")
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
	r, values := newRig(t), snapshot(t)
	for key, value := range values {
		r.check(r.memory.Set(t.Context(), []kv.Item{{Key: key, Value: value}}))
	}
	result, err := r.Read(t.Context(), tagevict.ReadRequest{Keys: []string{"k"}, WithTags: true, WithTTL: true})
	r.check(err)
	if want := (tagevict.Hit{Found: true, Value: []byte("hello"), Tags: []string{"a"}, TTL: time.Hour}); !reflect.DeepEqual(result.Hits[0], want) {
		t.Errorf("got %+v", result.Hits[0])
	}
	ticket := tagevict.Ticket{Key: "k", Token: string(values["ticket"])}
	r.wantFill(false, ticket, "b")
	r.wantFill(false, ticket, "c")
	r.wantFill(true, ticket, "a")
	for name, want := range map[string]message{
		"keys":       {origin: 9, notice: tagevict.Notice{Keys: []string{"k", "l"}}},
		"tags":       {origin: 9, notice: tagevict.Notice{Tags: []string{"a"}}},
		"everything": {origin: 9, notice: tagevict.Notice{All: true}},
		"heartbeat":  {origin: 9, beat: 1},
	} {
		if got := decodeMessage(values[name]); !reflect.DeepEqual(got, want) || !bytes.Equal(want.encode(), values[name]) {
			t.Errorf("%s reads as %+v and is written as %x", name, got, want.encode())
		}
	}
}

func FuzzWhatDecodesEncodesAlike(f *testing.F) {
	for _, value := range snapshot(f) {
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
		r, m, l, n := decodeRow(data), decodeMarker(data), decodeLog(data), decodeMessage(data)
		alike(r.guard != 0, r.encode())
		alike(m.stamp != 0, m.encode())
		alike(l.id != 0, l.encode())
		named := len(n.notice.Keys) + len(n.notice.Tags)
		alike(0 < named && named <= mostNamed, n.encode())
	})
}
