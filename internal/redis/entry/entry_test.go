package entry

import (
	"bytes"
	"slices"
	"strings"
	"testing"
)

func FuzzEntryRoundTrips(f *testing.F) {
	f.Add([]byte("value"), "a", "b", uint32(0), false)
	f.Add([]byte{}, "\x1f", "\x1e1\x1e", uint32(1<<31), true)
	f.Fuzz(func(t *testing.T, value []byte, a, b string, grace uint32, absent bool) {
		if a == "" || b == "" {
			return
		}
		if strings.Contains(StoredTag(a), separator) {
			t.Fatalf("the stored form of %q has a separator", a)
		}
		millis := int64(grace) << 12
		got, ok := Decode(Encode(value, []string{StoredTag(a), StoredTag(b)}, millis, absent))
		if !ok || !bytes.Equal(got.Value, value) || !slices.Equal(got.Tags(), []string{a, b}) || got.GraceMillis != millis || got.Absent != absent {
			t.Fatalf("got %+v with tags %q, %v", got, got.Tags(), ok)
		}
	})
}

func TestDecodeRefusesWhatItDoesNotKnow(t *testing.T) {
	header := Encode(nil, []string{"tag"}, 5, false)
	bad := [][]byte{[]byte("\x02\x00\x00\x00\x00\x00v"), []byte("\x01\x04\x00\x00\x00\x00v"), []byte("\x01\x00\xff\xff\xff\xffv")}
	for n := range header {
		bad = append(bad, header[:n])
	}
	for _, data := range bad {
		if _, ok := Decode(data); ok {
			t.Errorf("Decode(%q) succeeded", data)
		}
	}
}
