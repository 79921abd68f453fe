package manifestfile

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding/unicode"

	"github.com/tagevict/tagevict/internal/limits"
)

var samePages = cmpopts.IgnoreUnexported(Page{})

func TestSpellingsOfOneManifestReadAlike(t *testing.T) {
	const clean = `{"items":[{"tag":"é","path":"/p"}],` + "\n" + `"revalidations":[{"tag":"é","path":"/p","revalidatedAt":1700000000001}]}`
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	want := []*Page{{Path: "/p", Tags: []string{"é"}, Times: []int64{1700000000001}}}
	for name, text := range map[string]string{
		"clean":         clean,
		"BOM":           "\ufeff" + clean,
		"UTF-16":        wide,
		"CRLF":          "\r\n" + strings.ReplaceAll(clean, "\n", "\r\n\t") + "\r\n\r\n",
		"escapes":       strings.NewReplacer("é", `\u00e9`, "/", `\/\/`).Replace(clean),
		"prefix":        strings.NewReplacer("é", "b/é", "/p", "b//p").Replace(clean),
		"exponent":      strings.Replace(clean, "1700000000001", "1.700000000001E+12", 1),
		"fraction":      strings.Replace(clean, "1700000000001", "1700000000000.25", 1),
		"other fields":  strings.ReplaceAll(clean, "{", `{"x":[{"tag":"]\"}"},null],"version":1,`),
		"time in items": `{"revalidations":null,"items":[{"revalidatedAt":1700000000001,"path":"/p","tag":"é"},{"tag":"é","path":"p","revalidatedAt":null}]}`,
	} {
		got, err := Read(strings.NewReader(text), "b")
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if diff := cmp.Diff(want, got.Pages, samePages); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}

func TestMalformedInputIsRefusedWithItsPosition(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{" \n", "line 1, column 1: the input is empty"},
		{"{\"items\":[\r\n{\"tag\":\"é\",}]}", "line 2, column 11: not JSON"},
		{"{\r“items”:[]}", "line 2, column 1: not JSON: invalid character '“'"},
		{"{\"items\":[\n", "line 2, column 1: the JSON is cut short"},
		{`{"items":nul}`, "line 1, column 13: not JSON"},
		{`{"items":[]} {}`, "line 1, column 14: not JSON"},
		{"{\"items\":[{\"tag\":\"\xe9\"}]}", "line 1, column 19: the text is not UTF-8"},
		{`{"items":[{"tag":"a\ud800","path":"p"}]}`, `line 1, column 20: \ud800 is half a surrogate pair`},
		{`{"items":{"a\udc00":{}}}`, `line 1, column 13: \udc00 is half a surrogate pair`},
		{`[{"path":{"S":"\ud800"}}]`, `line 1, column 16: \ud800 is half a surrogate pair`},
		{`{"items":[{"tag":"a","Tag":"b","path":"p"}]}`, `line 1, column 22: "Tag" is given twice`},
		{`{"items":{"t":{"expired":5}}}`, `line 1, column 16: unknown field "expired"`},
		{`{"items":{},"version":2}`, "line 1, column 24: the version of a tags-manifest.json must be 1, got 2"},
		{`[{"revalidatedAt":{"N":"NaN"}}]`, `line 1, column 24: "N": invalid syntax`},
		{`{"items":[{"tag":"t"}]}`, `line 1, column 21: "items": a pair needs`},
		{`{"items":[{"path":"p"}]}`, `line 1, column 22: "items": a pair needs`},
		{`{"items":[{"tag":"b/","path":"p"}]}`, `line 1, column 33: "items": tag must be 1 to 1024 bytes`},
		{`{"items":[],"items":[]}`, `line 1, column 13: "items" is given twice`},
		{`{"items":[],"Revalidation":[]}`, `line 1, column 30: unknown field "Revalidation"`},
		{`{"items":[{"revalidated_at":1}]}`, `line 1, column 30: "items": unknown field "revalidated_at"`},
		{`{"items":[{"revalidatedAt":true}]}`, `line 1, column 28: "revalidatedAt" must be a number`},
		{`{"items":[{"revalidatedAt":-1}]}`, `line 1, column 28: "revalidatedAt": it must be 0 to`},
		{`{"items":[{"revalidatedAt":9007199254740992}]}`, `line 1, column 28: "revalidatedAt": it must be 0 to`},
		{`{"items":[{"revalidatedAt":1700000000}]}`, `line 1, column 28: "revalidatedAt": it must be in milliseconds`},
		{`{"items":[{"partial":1}]}`, `line 1, column 22: "partial" must be true or false`},
	} {
		_, err := Read(strings.NewReader(c.text), "b")
		if !errors.Is(err, limits.ErrInvalid) || !strings.HasPrefix(err.Error(), c.want) {
			t.Errorf("%q: got %v, want %s", c.text, err, c.want)
		}
	}
}

func TestPathWithTooManyTagsIsRefused(t *testing.T) {
	var text strings.Builder
	for i := range limits.MaxTags {
		fmt.Fprintf(&text, `{"tag":"%d","path":"p"},{"tag":"%d","path":"/p"},`, i, i/2)
	}
	_, err := Read(strings.NewReader(`{"items":[`+text.String()+"\n"+`{"tag":"x","path":"p"}]}`), "b")
	if err == nil || !strings.HasPrefix(err.Error(), `line 2, column 22: "items": tags must be at most`) {
		t.Error(err)
	}
}

func TestEachShapeIsReadAsItsWriterMeansIt(t *testing.T) {
	const at = 1700000005000
	page := func(path, tag string, time int64) *Page {
		return &Page{Path: path, Tags: []string{tag}, Times: []int64{time}}
	}
	for name, c := range map[string]struct {
		text string
		want File
	}{
		"Azion": {
			`{"revalidations":[{"tag":"b/news","path":"b/a","revalidatedAt":1700000005000},{"tag":"b/x","path":"b/c"}],
			  "items":[{"tag":"b/news","path":"b/a"},{"tag":"b/news","path":"b/b"}]}`,
			File{[]*Page{page("a", "news", at), page("c", "x", 0), page("b", "news", at)}, 3, map[string]int64{"news": at}, true},
		},
		"OpenNext": {
			`[{"tag":{"S":"b/_N_T_/"},"path":{"S":"b/index"},"revalidatedAt":{"N":"1"}},
			  {"tag":{"S":"b/t"},"path":{"S":"b/p"},"revalidatedAt":{"N":"1700000005000"}},
			  {"tag":{"S":"b/t"},"path":{"S":"b/q"},"stale":{"N":"1700000005000"},"expire":{"N":"9000000000000"}},
			  {"tag":{"S":"base64:/w=="},"path":{"S":"b/r"},"revalidatedAt":{"N":"5"},"expire":{"N":"1700000005000"}}]`,
			File{[]*Page{page("index", "_N_T_/", 0), page("p", "t", at), page("q", "t", at), page("r", "base64:/w==", at)}, 4, nil, true},
		},
		"Next.js": {
			`{"version":1.0,"items":{"_N_T_/news":{"revalidatedAt":1700000005000},"b/t":{"keys":["b/k"]},
			  "u":{"keys":["/p","/q"],"revalidatedAt":1700000005000},"none":{"keys":[]}}}`,
			File{[]*Page{page("b/k", "b/t", 0), page("/p", "u", at), page("/q", "u", at)}, 3, map[string]int64{"_N_T_/news": at, "u": at}, false},
		},
	} {
		got, err := Read(iotest.OneByteReader(strings.NewReader(c.text)), "b")
		if diff := cmp.Diff(&c.want, got, samePages, cmpopts.EquateEmpty()); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
}

func TestAnUnknownShapeIsRefused(t *testing.T) {
	for _, text := range []string{
		`null`, `"x"`, `[1]`, `{"tags":[]}`, `{"version":4,"routes":{}}`, `{"items":7}`, `{"items":[null]}`, `{"items":[{"id":1}]}`,
		`{"items":{"t":["/p"]}}`, `[{"tag":"t","path":"/p"}]`, `[{"tag":{"B":"dA=="}}]`, `[{"id":1}]`,
		`[{"tag":{"S":"t"},"path":{"S":"p"},"revalidatedAt":{"S":"5"}}]`,
	} {
		if _, err := Read(strings.NewReader(text), "b"); !errors.Is(err, limits.ErrInvalid) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

// generated is head, and then piece(0), piece(1) and so on for ever.
func generated(head string, piece func(i int) string) io.Reader {
	return &generator{rest: head, piece: piece}
}

type generator struct {
	rest  string
	piece func(i int) string
	next  int
}

func (g *generator) Read(p []byte) (n int, _ error) {
	for n < len(p) {
		if g.rest == "" {
			g.rest = g.piece(g.next)
			g.next++
		}
		copied := copy(p[n:], g.rest)
		n, g.rest = n+copied, g.rest[copied:]
	}
	return n, nil
}

func TestEndlessInputThatIsNotJSONIsRefusedAtOnce(t *testing.T) {
	_, err := Read(generated("", func(int) string { return "\x00" }), "b")
	if err == nil || !strings.HasPrefix(err.Error(), "line 1, column 1: not JSON") {
		t.Error(err)
	}
}

func TestAFileEndsAtItsLimits(t *testing.T) {
	lines := func(head, line string) io.Reader {
		return generated(head, func(i int) string { return strings.ReplaceAll(line, "#", strconv.Itoa(i)) + ",\n" })
	}
	for want, input := range map[string]io.Reader{
		"a manifest must have at most 100 pairs":            lines(`{"items":[`, `{"tag":"t","path":"#"}`),
		"a manifest must have at most 100 revalidated tags": lines(`{"items":{`, `"#":{"revalidatedAt":5}`),
		"the input must be at most 64.0 KiB":                lines(`{"items":[`, `{"tag":"t","path":"same"}`),
	} {
		if _, err := read(input, "b", 64<<10, 100); !errors.Is(err, limits.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAFailedReadIsNoFaultOfTheFile(t *testing.T) {
	for _, head := range []string{"", `{"items":[{"tag":"a`, `{"items":[]}`} {
		_, err := Read(io.MultiReader(strings.NewReader(head), iotest.ErrReader(io.ErrClosedPipe)), "b")
		if !errors.Is(err, io.ErrClosedPipe) || errors.Is(err, limits.ErrInvalid) {
			t.Errorf("after %s: got %v", head, err)
		}
	}
}

func TestOtherSpellings(t *testing.T) {
	for given, stored := range map[string]string{
		"/café": "/caf%C3%A9", "/caf%c3%a9/": "/caf%C3%A9", "/caf%C3%A9": "/café", "/a b/[id]": "/a%20b/[id]",
		"/news/": "/news", "/news": "/news/", "/": "/index", "index": "/",
	} {
		if got := OtherPaths(given); !slices.Contains(got, stored) || slices.Contains(got, given) {
			t.Errorf("path %s: got %q, want %s", given, got, stored)
		}
	}
	for given, stored := range map[string]string{
		"café": "caf%C3%A9", "_N_T_/café/": "_N_T_/caf%C3%A9", "_N_T_/": "_N_T_/index", "/news": "_N_T_/news",
	} {
		if got := OtherTags(given); !slices.Contains(got, stored) || slices.Contains(got, given) {
			t.Errorf("tag %s: got %q, want %s", given, got, stored)
		}
	}
	if got := OtherTags("product:42"); len(got) > 0 {
		t.Errorf("a plain tag has the spellings %q", got)
	}
}

// A round trip may give a pair's time to its whole tag, and drop a path's leading
// slash.
func FuzzWhatIsReadSurvivesWriting(f *testing.F) {
	const seed = `{"items":[{"tag":"b/b/t","path":"b/","partial":true},{"tag":"base64:/w==","path":"base64:x","revalidatedAt":5}],"x":[-1e3,{}]}`
	f.Add(seed, false)
	f.Add(seed, true)
	f.Fuzz(func(t *testing.T, text string, prefixed bool) {
		first, err := Read(strings.NewReader(text), "b")
		if err != nil {
			return
		}
		var written strings.Builder
		if err := Write(&written, "b", prefixed, first.Pages); err != nil {
			t.Fatal(err)
		}
		again, err := Read(strings.NewReader(written.String()), "b")
		if err != nil || len(again.Pages) != len(first.Pages) {
			t.Fatalf("%v: %s", err, &written)
		}
		for i, want := range first.Pages {
			got := again.Pages[i]
			same := strings.TrimPrefix(got.Path, "/") == strings.TrimPrefix(want.Path, "/") && got.Partial == want.Partial
			noEarlier := slices.EqualFunc(got.Times, want.Times, func(got, want int64) bool { return got >= want })
			if !same || !slices.Equal(got.Tags, want.Tags) || !noEarlier {
				t.Errorf("got %+v, want %+v", got, want)
			}
		}
	})
}
