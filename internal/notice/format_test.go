package notice

import (
	"reflect"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/store"
)

var samples = []store.Notice{
	{},
	{All: true},
	{Keys: []string{"a", strings.Repeat("b", 300)}},
	{Keys: []string{"*"}, Tags: []string{"\x00", "k"}},
}

func TestANoticeComesBackAsItWasSent(t *testing.T) {
	for _, n := range samples {
		text := string(Append(nil, n))
		if got, err := Parse(text); err != nil || !reflect.DeepEqual(got, n) {
			t.Errorf("%+v came back as %+v, %v", n, got, err)
		}
		if got, err := Parse(text[:max(len(text)-1, 0)]); text != "" && err == nil {
			t.Errorf("%+v, cut short, was read as %+v", n, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, n := range samples {
		f.Add(string(Append(nil, n)))
	}
	f.Add("t\xff\xff\xff\xff\xff\xff")
	f.Fuzz(func(t *testing.T, text string) {
		n, _ := Parse(text)
		if again, err := Parse(string(Append(nil, n))); err != nil || !reflect.DeepEqual(again, n) {
			t.Fatalf("%+v came back as %+v, %v", n, again, err)
		}
	})
}
