package loadfile

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/textfile"
)

type writerFunc func(entries []tagevict.Entry) (stored int, err error)

func (f writerFunc) Write(_ context.Context, entries []store.Entry) ([]store.Verdict, error) {
	stored, err := f(entries)
	verdicts := make([]store.Verdict, len(entries))
	for i := range stored {
		verdicts[i] = store.Stored
	}
	return verdicts, err
}

func load(t *testing.T, text string) (batches [][]tagevict.Entry, written int, err error) {
	written, err = Load(t.Context(), strings.NewReader(text), writerFunc(func(entries []tagevict.Entry) (int, error) {
		batches = append(batches, slices.Clone(entries))
		return len(entries), nil
	}))
	return batches, written, err
}

func TestTheFormatSnapshotLoads(t *testing.T) {
	text, err := os.ReadFile("../../../../testdata/formats/v1/load.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	batches, written, err := load(t, string(text))
	want := []tagevict.Entry{
		{Key: "text", Value: []byte("a\n\"é😀\ufffd\\ud800"), Tags: []string{"a,b", "c"}, TTL: 10 * time.Minute},
		{Key: "object", Value: []byte(`{"id": 9007199254740993, "price": 1.50}`), TTL: 36 * time.Hour},
		{Key: "null", Value: []byte("null")},
		{Key: "empty", TTL: tagevict.NoExpiry},
		{Key: "binary", Value: []byte{0xff, 0}},
	}
	if diff := cmp.Diff(want, slices.Concat(batches...), cmpopts.EquateEmpty(), cmpopts.IgnoreFields(store.Entry{}, "Ticket")); diff != "" || written != len(want) || err != nil {
		t.Errorf("wrote %d, %v\n%s", written, err, diff)
	}
}

func TestABadLineIsNamedAndOnlyEarlierOnesAreWritten(t *testing.T) {
	const good = `{"key":"k","value":"v"}`
	for line, cause := range map[string]string{
		`{"key":"k","value":"v","tag":["a"]}`:           `unknown field "tag"`,
		`{"key":"k","value":"v","tags":[],"Tags":[]}`:   "twice",
		`{"key":"k","value":"v","tags":"a,b"}`:          `"tags" must be an array`,
		`{"key":"k","value":"v","tags":[7]}`:            `an element of "tags" must be a string, got a number`,
		`{"key":"k","value":"v","tags":[null]}`:         "tag must be 1 to 1024 bytes",
		`{"key":"k","value":"v","tags":[""]}`:           "tag must be 1 to 1024 bytes",
		`{"key":"k","value":"v","ttl":600}`:             "with a unit",
		`{"key":"k","value":"v","ttl":"-1s"}`:           "positive",
		`{"key":"k"}`:                                   `"value" is missing`,
		`{"value":"v"}`:                                 `"key" is missing`,
		`{"key":42,"value":"v"}`:                        "must be a string",
		`{"key":"","value":"v"}`:                        "key must be 1 to 4096 bytes",
		`{"key":"k\udcff","value":"v"}`:                 "surrogate",
		`{"key":"k","value":"\ud83dx"}`:                 "surrogate",
		`{"key":"k","value":"v","value_base64":"dg=="}`: "both",
		`{"key":"k","value_base64":"!"}`:                "base64",
		`{"key":"k","value":"caf` + "\xe9" + `"}`:       "not UTF-8",
		`{"key":"k","value":`:                           "cut short",
		`{'key':'k'}`:                                   "column 2: not JSON",
		good + good:                                     "column 24: not JSON: invalid character '{' after",
		"[" + good + "]":                                "must be an object",
		"key,value,tags":                                "a line is one object",
		"\x1f\x8b\x08":                                  "not UTF-8",
		"\ufeff" + good:                                 `invalid character '\ufeff'`,
		`{"key":"k","value":"v","tags":[` + strings.Repeat(`"t",`, maxListedTags) + `"t"]}`: "at most 100000",
	} {
		batches, written, err := load(t, good+"\r\n \r\n"+line+"\r\n"+good)
		var fault *textfile.LineError
		if !errors.As(err, &fault) || fault.Line != 3 || !strings.Contains(err.Error(), cause) || written != 1 || len(slices.Concat(batches...)) != 1 {
			t.Errorf("%.80s: wrote %d, %v; want line 3 and %q", line, written, err, cause)
		}
	}
}

func TestABatchIsBoundedInBytes(t *testing.T) {
	var text strings.Builder
	for i := range 100 {
		fmt.Fprintf(&text, `{"key":"%d","value":"%s"}`+"\n", i, strings.Repeat("x", 20_000))
	}
	batches, written, err := load(t, text.String())
	if written != 100 || err != nil || slices.ContainsFunc(batches, func(b []tagevict.Entry) bool { return len(b) > 5 }) {
		t.Errorf("wrote %d in %d batches, %v", written, len(batches), err)
	}
}

func TestARepeatedKeyStartsANewBatch(t *testing.T) {
	batches, _, err := load(t, strings.Repeat(`{"key":"a","value":1}`+"\n"+`{"key":"b","value":1}`+"\n", 2))
	if err != nil || len(batches) != 2 || len(batches[0]) != 2 {
		t.Errorf("got %v, %v", batches, err)
	}
}

func TestEntriesAreWrittenBeforeWaitingForMore(t *testing.T) {
	reader, writer := io.Pipe()
	go fmt.Fprint(writer, `{"key":"a","value":1}`+"\r\n")
	giveUp := time.AfterFunc(30*time.Second, func() { writer.CloseWithError(errors.New("the entry was held back")) })
	defer giveUp.Stop()
	written, err := Load(t.Context(), reader, writerFunc(func(entries []tagevict.Entry) (int, error) {
		return len(entries), writer.Close()
	}))
	if written != 1 || err != nil {
		t.Errorf("wrote %d, %v", written, err)
	}
}

func TestAFailedWriteEndsTheLoad(t *testing.T) {
	text := "\n" + `{"key":"a","value":1}` + "\n" + `{"key":"b","value":1}` + "\n" + `{"key":"c","value":1}` + "\n"
	written, err := Load(t.Context(), strings.NewReader(text), writerFunc(func([]tagevict.Entry) (int, error) {
		return 1, tagevict.ErrFull
	}))
	if written != 1 || !errors.Is(err, tagevict.ErrFull) {
		t.Errorf("wrote %d, %v", written, err)
	}
}

func TestTTLForms(t *testing.T) {
	for text, want := range map[string]time.Duration{"0": 0, "1.5h": 90 * time.Minute, "7d": 168 * time.Hour, "1d1ms": 24*time.Hour + time.Millisecond, "Never": tagevict.NoExpiry} {
		if got, err := ParseTTL(text); got != want || err != nil {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "60", "-1s", "-1d", "1d-1h", "d", "1.5d", "106752d", "106751d24h", "10 minutes"} {
		if got, err := ParseTTL(text); err == nil {
			t.Errorf("%q gave %v", text, got)
		}
	}
}

func TestTagLists(t *testing.T) {
	tags, padded, err := Tags(strings.NewReader("a,b\r\n\r\n \n#c d\r\"e\"\u00a0\nf"))
	if want := []string{"a,b", "#c d", `"e"`, "f"}; !slices.Equal(tags, want) || padded != 5 || err != nil {
		t.Errorf("got %q, %d, %v", tags, padded, err)
	}
	for line, cause := range map[string]string{"caf\xe9": "not UTF-8", "b\x00c": "add -0", "\ufeffb": "byte-order mark", strings.Repeat("x", 1025): "1 to 1024 bytes"} {
		if tags, _, err := Tags(strings.NewReader("a\n" + line)); tags != nil || err == nil || !strings.Contains(err.Error(), "line 2") || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %q, %v; want %q", tags, err, cause)
		}
	}
	if tags, err := ExactTags(strings.NewReader(" a\n\x00\xff\x00c")); !slices.Equal(tags, []string{" a\n", "\xff", "c"}) || err != nil {
		t.Errorf("got %q, %v", tags, err)
	}
	if tags, err := ExactTags(strings.NewReader("a\nb\n")); err == nil {
		t.Errorf("lines were taken for the tag %q", tags)
	}
}

func TestAValueThatIsNotAStringIsStoredAsWritten(t *testing.T) {
	const value = `{"a":"\ud83d","a":2}`
	batches, _, err := load(t, `{"key":"k","value":`+value+`}`)
	if err != nil || string(batches[0][0].Value) != value {
		t.Errorf("got %v, %v", batches, err)
	}
}

func TestACutOffUTF16ListIsRefused(t *testing.T) {
	tags, _, err := Tags(textfile.NewReader(strings.NewReader("\xff\xfea\x00\n\x00b\x00c")))
	if tags != nil || err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Errorf("got %q, %v", tags, err)
	}
}

// endless repeats its text for ever.
type endless struct {
	text string
	at   int
}

func (e *endless) Read(p []byte) (int, error) {
	n := copy(p, e.text[e.at:])
	e.at = (e.at + n) % len(e.text)
	return n, nil
}

func TestAListEndsAtItsLimitsAndAMillionTagsAreWithinThem(t *testing.T) {
	lines := func(line string) io.Reader { return &endless{text: strings.Repeat(line, 1000)} }
	tag := strings.Repeat("x", 39) + "\n"
	if tags, _, err := Tags(io.LimitReader(lines(tag), 40_000_000)); len(tags) != 1_000_000 || err != nil {
		t.Errorf("got %d tags, %v", len(tags), err)
	}
	if _, _, err := Tags(lines("\n")); !errors.Is(err, tagevict.ErrInvalid) || !strings.Contains(err.Error(), "at most 5000000 lines") {
		t.Error(err)
	}
	if _, err := ExactTags(lines(strings.Repeat("x", 1000) + "\x00")); !errors.Is(err, tagevict.ErrInvalid) || !strings.Contains(err.Error(), "at most 256.0 MiB") {
		t.Error(err)
	}
}
