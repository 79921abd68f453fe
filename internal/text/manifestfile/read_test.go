package manifestfile

import (
	"errors"
	"fmt"
	"strings"
	"testing"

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
		if diff := cmp.Diff(want, got, samePages); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
}

func TestMalformedInputIsRefusedWithItsPosition(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{" \n", "line 1, column 1: the input is empty"},
		{"\n [1]", "line 2, column 2: a manifest must be an object, got an array"},
		{"null", "line 1, column 1: a manifest must be an object, got null"},
		{`{"tags":[]}`, `line 1, column 1: a manifest must have "items"`},
		{"{\"items\":[\r\n{\"tag\":\"é\",}]}", "line 2, column 12: invalid character '}'"},
		{"{\r“items”:[]}", "line 2, column 1: invalid character '“'"},
		{"{\"items\":[\n", "line 2, column 1: unexpected end"},
		{`{"items":[]} {}`, "line 1, column 14: invalid character '{' after top-level value"},
		{"{\"items\":[{\"tag\":\"\xe9\"}]}", "line 1, column 19: byte 0xe9 is not UTF-8"},
		{`{"items":{}}`, `line 1, column 10: "items" must be an array, got an object`},
		{`{"items":[null]}`, "line 1, column 11: a pair must be an object, got null"},
		{`{"items":[{"tag":"t"}]}`, `line 1, column 11: this pair has no "path"`},
		{`{"items":[{"path":"p"}]}`, `line 1, column 11: this pair has no "tag"`},
		{`{"items":[{"tag":"b/","path":"p"}]}`, "line 1, column 18: tag must be 1 to 1024 bytes"},
		{`{"items":[],"items":[]}`, `line 1, column 13: field "items" appears twice`},
		{`{"items":[],"Revalidation":[]}`, `line 1, column 13: unknown field "Revalidation"; did you mean "revalidations"?`},
		{`{"items":[{"revalidated_at":1}]}`, `line 1, column 12: unknown field "revalidated_at"`},
		{`{"items":[{"revalidatedAt":"1"}]}`, "line 1, column 28: revalidatedAt must be a number"},
		{`{"items":[{"revalidatedAt":-1}]}`, "line 1, column 28: revalidatedAt must be a number"},
		{`{"items":[{"revalidatedAt":9007199254740992}]}`, "line 1, column 28: revalidatedAt must be a number"},
		{`{"items":[{"revalidatedAt":1700000000}]}`, "line 1, column 28: revalidatedAt must be in milliseconds, and 1700000000 looks like seconds"},
		{`{"items":[{"partial":1}]}`, "line 1, column 22: partial must be true or false"},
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
	if err == nil || !strings.HasPrefix(err.Error(), "line 2, column 1: tags must be at most") {
		t.Error(err)
	}
}

func FuzzWhatIsReadSurvivesWriting(f *testing.F) {
	f.Add(`{"items":[{"tag":"b/b/t","path":"b/","partial":true},{"tag":"base64:/w==","path":"base64:x","revalidatedAt":5}],"x":[-1e3,{}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		pages, err := Read(strings.NewReader(text), "b")
		if err != nil {
			return
		}
		var written strings.Builder
		if err := Write(&written, "b", pages); err != nil {
			t.Fatal(err)
		}
		again, err := Read(strings.NewReader(written.String()), "b")
		if diff := cmp.Diff(pages, again, samePages); err != nil || diff != "" {
			t.Errorf("%v\n%s", err, diff)
		}
	})
}
