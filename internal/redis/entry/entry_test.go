package entry

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
)

var listing = bytes.Repeat([]byte(`{"id":42,"name":"kettle"},`), 100)

func FuzzEntryRoundTrips(f *testing.F) {
	f.Add([]byte("value"), "a", "b", uint32(0), uint32(0), uint64(0), false, false)
	f.Add([]byte{}, "\x1f", "\x1e1\x1e", uint32(1<<31), uint32(1<<31), uint64(1<<63), true, true)
	f.Add(listing, "a", "b", uint32(0), uint32(7), uint64(0), false, true)
	f.Fuzz(func(t *testing.T, value []byte, a, b string, grace, written uint32, shape uint64, absent, compress bool) {
		if a == "" || b == "" {
			return
		}
		if strings.Contains(StoredTag(a), separator) {
			t.Fatalf("the stored form of %q has a separator", a)
		}
		fields := Fields{Absent: absent, GraceMillis: int64(grace) << 12, WrittenMillis: int64(written) << 12, Shape: shape}
		data := Encode(value, []string{StoredTag(a), StoredTag(b)}, fields, Options{Compress: compress})
		got, ok := Decode(data)
		plain, whole := got.Uncompressed(len(value))
		if !ok || !whole || !bytes.Equal(plain, value) || !slices.Equal(got.Tags(), []string{a, b}) || got.Fields != fields || got.SoftPurged {
			t.Fatalf("got %+v with tags %q, %v", got, got.Tags(), ok)
		}
		header, _ := Decode(data[:len(data)-len(got.Value)])
		if stored, uncompressed := header.Sizes(len(data)); stored != len(got.Value) || uncompressed != len(value) {
			t.Fatalf("Sizes() = %d, %d, want %d, %d", stored, uncompressed, len(got.Value), len(value))
		}
	})
}

func TestDecodeRefusesWhatItDoesNotKnow(t *testing.T) {
	data := Encode(listing, []string{"tag"}, Fields{GraceMillis: 5, WrittenMillis: 6, Shape: 7}, Options{Compress: true})
	whole, _ := Decode(data)
	bad := [][]byte{[]byte("\x02\x00\x00\x00\x00\x00v"), []byte("\x01\x40\x00\x00\x00\x00v"), []byte("\x01\x00\xff\xff\xff\xffv")}
	for n := range len(data) - len(whole.Value) {
		bad = append(bad, data[:n])
	}
	for _, data := range bad {
		if _, ok := Decode(data); ok {
			t.Errorf("Decode(%q) succeeded", data)
		}
	}
}

func TestValueIsCompressedOnlyWhenThatPays(t *testing.T) {
	noise := make([]byte, 4096)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for name, c := range map[string]struct {
		value          []byte
		compress, want bool
	}{
		"text":           {listing, true, true},
		"not asked for":  {listing, false, false},
		"short":          {listing[:compressFrom-1], true, false},
		"incompressible": {noise, true, false},
	} {
		if got, _ := Decode(Encode(c.value, nil, Fields{}, Options{Compress: c.compress})); got.Compressed != c.want {
			t.Errorf("%s: Compressed = %v", name, got.Compressed)
		}
	}
}

func TestDecompressionIsBounded(t *testing.T) {
	const size = 16 << 20
	data := Encode(make([]byte, size), nil, Fields{}, Options{Compress: true})
	understated, damaged := bytes.Clone(data), bytes.Clone(data)
	binary.BigEndian.PutUint32(understated[TagsEnd(data):], 100)
	damaged[TagsEnd(data)+lengthSize] ^= 1

	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for name, data := range map[string][]byte{"over the limit": data, "longer than its header says": understated} {
		e, _ := Decode(data)
		if _, ok := e.Uncompressed(size - 1); ok {
			t.Errorf("a value %s was decompressed", name)
		}
	}
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > size/8 {
		t.Errorf("refusing them took %d bytes", used)
	}
	e, _ := Decode(damaged)
	if _, ok := e.Uncompressed(size); ok {
		t.Error("a damaged value was decompressed")
	}
}
