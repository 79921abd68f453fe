package manifestfile

import (
	"cmp"
	"errors"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/strictjson"
	"github.com/tagevict/tagevict/internal/text/textfile"
)

// The limits of a file, whose pairs are held in memory.
const (
	maxFileBytes  = 512 << 20
	maxValueBytes = 16 << 20  // of one pair, or of a member that is passed over
	maxNames      = 2_000_000 // distinct pairs, and also revalidated tags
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
	*strictjson.Decoder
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
	r := reader{
		Decoder:     strictjson.NewDecoder(textfile.Limit(textfile.NewReader(input), mostBytes), maxValueBytes),
		prefix:      build + "/",
		mostNames:   mostNames,
		revalidated: map[string]int64{},
	}
	var err error
	switch r.Peek() {
	case '{':
		err = r.object()
	case '[':
		err = r.Elements(r.openNextRow)
	default:
		err = r.unknownShape()
	}
	if err == nil {
		err = r.End()
	}
	if err != nil {
		return nil, err
	}
	for _, page := range r.pages.List {
		for i, tag := range page.Tags {
			page.Times[i] = max(page.Times[i], r.revalidated[tag])
		}
	}
	return &File{Pages: r.pages.List, Pairs: r.pages.pairs, Revalidated: r.revalidated, Complete: !r.byTag}, nil
}

// object reads Azion's shape or Next.js's, which differ in the type of "items".
func (r *reader) object() error {
	seen, version := map[string]bool{}, strictjson.Value("1")
	err := r.Members(func(written string) error {
		name := strings.ToLower(written)
		if name != "items" && name != "revalidations" && name != "version" {
			if err := cmp.Or(r.misspelt(written, "item", "items"), r.misspelt(written, "revalid", "revalidations")); err != nil {
				return err
			}
			return r.Skip()
		}
		if seen[name] {
			return r.Errorf("%s is given twice", limits.Quote(written))
		}
		switch seen[name] = true; {
		case name == "version":
			return strictjson.Decode(r.Decoder, &version)
		case r.Peek() == 'n':
			return r.Skip()
		case r.Peek() == '[':
			return r.Elements(func() error { return r.azionPair(name == "revalidations") })
		case r.Peek() == '{' && name == "items":
			r.byTag = true
			return r.Members(r.nextItem)
		}
		return r.unknownShape()
	})
	switch {
	case err != nil:
		return err
	case !seen["items"] && !seen["revalidations"]:
		return r.Errorf("%w", errShape)
	case r.byTag && !slices.Contains([]string{`1`, `1.0`, `"1"`}, string(version)):
		return r.Errorf("the version of a tags-manifest.json must be 1, got %.20s", version)
	}
	return nil
}

// unknownShape returns the error for a next value that no shape has in this place.
func (r *reader) unknownShape() error {
	if kind := r.Peek(); kind != '{' && kind != '[' {
		if err := r.Skip(); err != nil { // it is not JSON at all
			return err
		}
	}
	return r.Errorf("%w", errShape)
}

// misspelt refuses an unknown field that starts like an optional one: to pass over
// it would lose revalidations without a word.
func (r *reader) misspelt(name, stem, meant string) error {
	if strings.HasPrefix(strings.ToLower(strings.TrimSpace(name)), stem) {
		return r.Errorf("unknown field %s; did you mean %q?", limits.Quote(name), meant)
	}
	return nil
}

// unknownFields holds the members of a pair that its shape does not have.
type unknownFields = map[string]strictjson.Value

// decodePair decodes the next value into a struct that has unknown as a field.
func decodePair[T any](r *reader, pair *T, unknown *unknownFields) error {
	if r.Peek() != '{' {
		return r.unknownShape()
	}
	err := strictjson.Decode(r.Decoder, pair)
	for name := range *unknown {
		err = cmp.Or(err, r.misspelt(name, "revalid", "revalidatedAt"))
	}
	return err
}

// add notes a pair as the file gives it, and returns its tag. prefix, unless it is
// empty, is stripped from both names.
func (r *reader) add(prefix, tag, path string, at int64, partial bool) (string, error) {
	switch {
	case tag == "":
		return "", r.Errorf(`this pair has no "tag", so %w`, errShape)
	case path == "":
		return "", r.Errorf(`this pair has no "path"`)
	}
	tag, path = strings.TrimPrefix(tag, prefix), cmp.Or(strings.TrimPrefix(path, prefix), "/")
	page, err := r.pages.Add(tag, path, at)
	if err != nil {
		return "", r.Errorf("%w", err)
	}
	if r.pages.pairs > r.mostNames {
		return "", r.Errorf("a manifest must have at most %d pairs", r.mostNames)
	}
	page.Partial = page.Partial || partial
	return tag, nil
}

// revalidate notes a time for all of a tag's paths. 0 is no time.
func (r *reader) revalidate(tag string, at int64) error {
	if at > r.revalidated[tag] {
		r.revalidated[tag] = at
	}
	if len(r.revalidated) > r.mostNames {
		return r.Errorf("a manifest must have at most %d revalidated tags", r.mostNames)
	}
	return nil
}

// millis takes any number in range. A float64 holds every whole one exactly, and a
// fraction rounds towards rebuilding.
func (r *reader) millis(field string, ms float64) (int64, error) {
	if math.IsNaN(ms) || ms < 0 || ms > MaxTime {
		return 0, r.Errorf("%s must be a number, %s, got %v", field, TimeLimit, ms)
	}
	if LooksLikeSeconds(int64(ms)) {
		return 0, r.Errorf("%s must be in milliseconds, and %.0f looks like seconds", field, ms)
	}
	return int64(math.Ceil(ms)), nil
}
