package textfile

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/tagevict/tagevict/internal/limits"
)

func TestEveryEncodingReadsAsUTF8(t *testing.T) {
	for name, c := range map[string][2]string{
		"plain":             {"aé\n", "aé\n"},
		"empty":             {"", ""},
		"one byte":          {"a", "a"},
		"UTF-8 mark":        {"\xef\xbb\xbfaé", "aé"},
		"UTF-8 mark alone":  {"\xef\xbb\xbf", ""},
		"UTF-16LE":          {"\xff\xfea\x00\xe9\x00", "aé"},
		"UTF-16BE":          {"\xfe\xff\x00a\x00\xe9", "aé"},
		"UTF-16 mark alone": {"\xff\xfe", ""},
		"UTF-16 pair":       {"\xff\xfe\x3d\xd8\x00\xde", "😀"},
		"U+FFFD in UTF-8":   {"\xef\xbb\xbf\ufffd", "\ufffd"},
		"not text":          {"caf\xe9s", "caf\xe9s"},
	} {
		got, err := io.ReadAll(NewReader(iotest.OneByteReader(strings.NewReader(c[0]))))
		if string(got) != c[1] || err != nil {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, c[1])
		}
	}
}

func TestLimitRefusesRatherThanCuts(t *testing.T) {
	if got, err := io.ReadAll(Limit(strings.NewReader("abc"), 3)); string(got) != "abc" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	if got, err := io.ReadAll(Limit(strings.NewReader("abcd"), 3)); string(got) != "abc" || !errors.Is(err, limits.ErrInvalid) {
		t.Errorf("got %q, %v", got, err)
	}
}

func all(r io.Reader, most int) (got []string, err error) {
	err = EachLine(r, most, func(_ int, line []byte) error {
		got = append(got, string(line))
		return nil
	})
	return got, err
}

func TestLinesEndAtLFAndCRLFAndCR(t *testing.T) {
	const text = "a\nb\r\n\r\nc\rd\r\r\n\ne"
	want := []string{"a", "b", "", "c", "d", "", "", "e"}
	for _, source := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
		if got, err := all(source, 1); !slices.Equal(got, want) || err != nil {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}

func TestAnOverlongLineIsNamed(t *testing.T) {
	long := strings.Repeat("x", 200_000)
	got, err := all(strings.NewReader(long+"\r\n"+long+"x\n"), len(long))
	if len(got) != 1 || got[0] != long || err.Error() != "line 2: it is longer than 200000 bytes" {
		t.Errorf("got %d lines, %v", len(got), err)
	}
}

func TestALineCutByAFailedReadIsNotReturned(t *testing.T) {
	broken := errors.New("broken")
	got, err := all(NewReader(io.MultiReader(strings.NewReader("product:41\nproduct:4"), iotest.ErrReader(broken))), 100)
	if !slices.Equal(got, []string{"product:41"}) || !errors.Is(err, broken) {
		t.Errorf("got %q, %v", got, err)
	}
}
