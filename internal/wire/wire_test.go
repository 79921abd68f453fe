package wire

import (
	"encoding/binary"
	"math"
	"reflect"
	"testing"
)

type record struct {
	a     byte
	b     uint16
	c     uint32
	d, e  uint64
	text  string
	texts []string
}

func read(data []byte) (record, Reader) {
	r := NewReader(data)
	return record{r.Byte(), r.Uint16(), r.Uint32(), r.Uint64(), r.Uvarint(), r.Text(), r.Texts()}, r
}

func TestOnlyWholeInputIsDone(t *testing.T) {
	data := binary.AppendUvarint([]byte{1, 0, 2, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0, 0, 4}, 300)
	data = AppendStrings(AppendString(data, "é"), []string{"", "b"})
	want := record{1, 2, 3, 4, 300, "é", []string{"", "b"}}
	if got, r := read(data); !reflect.DeepEqual(got, want) || !r.Done() {
		t.Errorf("got %v, done: %t", got, r.Done())
	}
	for n := range len(data) {
		if _, r := read(data[:n]); r.OK() || r.More() {
			t.Errorf("the first %d bytes were taken for the whole", n)
		}
	}
	if _, r := read(append(data, 'x')); !r.OK() || r.Done() || string(r.Rest()) != "x" {
		t.Error("a byte after the end went unnoticed")
	}
}

func TestACountBeyondTheInputFails(t *testing.T) {
	r := NewReader(append(binary.AppendUvarint(nil, math.MaxUint64), "abc"...))
	if list := r.Texts(); list != nil || r.OK() {
		t.Errorf("got %q", list)
	}
}
