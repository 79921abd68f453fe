package manifestfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/strictjson"
	"github.com/tagevict/tagevict/internal/text/textfile"
)

// The limits of a file, whose pairs are held in memory.
const (
	maxFileBytes = 512 << 20
	maxNames     = 2_000_000 // distinct pairs, and also revalidated tags
)

var errShape = errors.New(`this is not a known manifest, which is one of: ` +
	`Azion's {"items":[{"tag":...,"path":...}]}, ` +
	`OpenNext's dynamodb-cache.json [{"tag":{"S":...},"path":{"S":...}}], ` +
	`and Next.js's tags-manifest.json {"version":1,"items":{"TAG":{...}}}`)

// File is what a manifest file says.
type File struct {
	Pages []*Page
	Pairs int

	// Revalidated has the times that apply to all of a tag's paths, in the file
	// or not. The pairs in Pages have these times already.
	Revalidated map[string]int64

	// Complete says that files of this shape list all of a build's pairs.
	Complete bool
}

type reader struct {
	prefix      string // the build's ID and a slash
	mostNames   int
	pages       Pages
	revalidated map[string]int64
	byTag       bool // the file has the shape of Next.js's
}

// Read reads a whole manifest of any of the three shapes. Where the shape puts the
// build's ID and a slash before tags and paths, Read strips them. Malformed input
// gives a *strictjson.Error.
func Read(input io.Reader, build string) (*File, error) {
	return read(input, build, maxFileBytes, maxNames)
}

func read(input io.Reader, build string, mostBytes int64, mostNames int) (*File, error) {
	text := textfile.Limit(textfile.NewReader(input), mostBytes)
	r := reader{prefix: build + "/", mostNames: mostNames, revalidated: map[string]int64{}}
	if err := strictjson.UnmarshalRead(text, new(strictjson.Func(r.file))); err != nil {
		return nil, err
	}
	for _, page := range r.pages.List {
		for i, tag := range page.Tags {
			page.Times[i] = max(page.Times[i], r.revalidated[tag])
		}
	}
	return &File{Pages: r.pages.List, Pairs: r.pages.pairs, Revalidated: r.revalidated, Complete: !r.byTag}, nil
}

// file tells the three shapes apart. OpenNext's is an array, and the other two
// differ in the type of "items".
func (r *reader) file(decoder *jsontext.Decoder) error {
	if decoder.PeekKind() == '[' {
		return strictjson.Each(decoder, r.addOpenNextRow)
	}
	known := false
	var file struct {
		Items, Revalidations strictjson.Func
		Version              strictjson.Value
		Others               otherFields `json:",embed"` //nolint:staticcheck // an option of json/v2
	}
	file.Items = func(decoder *jsontext.Decoder) error {
		known, r.byTag = true, decoder.PeekKind() == '{'
		if r.byTag {
			return r.addNextItems(decoder)
		}
		return strictjson.Each(decoder, r.addAzionItem)
	}
	file.Revalidations = func(decoder *jsontext.Decoder) error {
		known = true
		return strictjson.Each(decoder, r.addAzionRevalidation)
	}
	switch err := json.UnmarshalDecode(decoder, &file); {
	case err != nil:
		return err
	case !known:
		return errShape
	case r.byTag && !slices.Contains([]string{``, `1`, `1.0`, `"1"`}, string(file.Version)):
		return fmt.Errorf("the version of a tags-manifest.json must be 1, got %.20s", file.Version)
	}
	return refuseMisspelt(file.Others)
}

// otherFields holds the members of an object that its shape does not have.
type otherFields = map[string]strictjson.Value

// refuseMisspelt refuses a field that starts like an optional one: to pass over it
// would lose pairs or revalidations without a word.
func refuseMisspelt(others otherFields) error {
	for name := range others {
		if folded := strings.ToLower(strings.TrimSpace(name)); strings.HasPrefix(folded, "revalid") || strings.HasPrefix(folded, "item") {
			return fmt.Errorf("unknown field %s", limits.Quote(name))
		}
	}
	return nil
}

// add notes a pair as the file gives it. prefix is stripped from both names.
func (r *reader) add(prefix, tag, path string, at millis, partial bool) error {
	if tag == "" || path == "" {
		return errors.New(`a pair needs a "tag" and a "path"`)
	}
	page, err := r.pages.Add(strings.TrimPrefix(tag, prefix), cmp.Or(strings.TrimPrefix(path, prefix), "/"), int64(at))
	if err != nil {
		return err
	}
	if r.pages.pairs > r.mostNames {
		return fmt.Errorf("a manifest must have at most %d pairs", r.mostNames)
	}
	page.Partial = page.Partial || partial
	return nil
}

// revalidate notes a time for all of a tag's paths. 0 is no time.
func (r *reader) revalidate(tag string, at millis) error {
	if int64(at) > r.revalidated[tag] {
		r.revalidated[tag] = int64(at)
	}
	if len(r.revalidated) > r.mostNames {
		return fmt.Errorf("a manifest must have at most %d revalidated tags", r.mostNames)
	}
	return nil
}

// millis is a time in milliseconds since 1970.
type millis int64

// UnmarshalJSONFrom takes any number in range, with or without DynamoDB's quotes. A
// float64 holds every whole one exactly, and a fraction rounds towards rebuilding.
func (m *millis) UnmarshalJSONFrom(decoder *jsontext.Decoder) error {
	var ms float64
	switch err := json.UnmarshalDecode(decoder, &ms, json.StringifyNumbers(decoder.PeekKind() == '"')); {
	case err != nil:
		return err
	case ms < 0 || ms > MaxTime:
		return fmt.Errorf("it must be %s, got %v", TimeLimit, ms)
	case LooksLikeSeconds(int64(ms)):
		return fmt.Errorf("it must be in milliseconds, and %.0f looks like seconds", ms)
	}
	*m = millis(math.Ceil(ms))
	return nil
}
