package textfile

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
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
		"UTF-16LE unmarked": {"a\x00\xe9\x00", "aé"},
		"UTF-16BE unmarked": {"\x00a\x00\xe9", "aé"},
		"UTF-32LE":          {"\xff\xfe\x00\x00a\x00\x00\x00", "a"},
		"UTF-32BE":          {"\x00\x00\xfe\xff\x00\x00\x00a", "a"},
		"not text":          {"caf\xe9s", "caf\xe9s"},
	} {
		got, err := io.ReadAll(NewReader(iotest.OneByteReader(strings.NewReader(c[0]))))
		if string(got) != c[1] || err != nil {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, c[1])
		}
	}
}

func all(lines *Lines) (got []string, err error) {
	for {
		line, err := lines.Next()
		if err != nil {
			return got, err
		}
		got = append(got, string(line))
	}
}

func TestLinesEndAtLFAndCRLFAndCR(t *testing.T) {
	const text = "a\nb\r\n\r\nc\rd\r\r\n\ne"
	want := []string{"a", "b", "", "c", "d", "", "", "e"}
	for _, source := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
		if got, err := all(NewLines(source, 1)); !slices.Equal(got, want) || !errors.Is(err, io.EOF) {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}

func TestAnOverlongLineIsNamed(t *testing.T) {
	long := strings.Repeat("x", 200_000)
	got, err := all(NewLines(strings.NewReader(long+"\r\n"+long+"x\n"), len(long)))
	if len(got) != 1 || got[0] != long || err.Error() != "line 2: it is longer than 200000 bytes" {
		t.Errorf("got %d lines, %v", len(got), err)
	}
}

func TestALineCutByAFailedReadIsNotReturned(t *testing.T) {
	broken := errors.New("broken")
	got, err := all(NewLines(NewReader(io.MultiReader(strings.NewReader("product:41\nproduct:4"), iotest.ErrReader(broken))), 100))
	if !slices.Equal(got, []string{"product:41"}) || !errors.Is(err, broken) {
		t.Errorf("got %q, %v", got, err)
	}
}
