package manifestfile

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/strictjson"
	"github.com/tagevict/tagevict/internal/text/textfile"
)

// The limits of a file, whose pairs are held in memory.
const (
	maxFileBytes  = 512 << 20
	maxValueBytes = 16 << 20  // of one string, or of a member that is passed over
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

// Parsed is input that Read has been through, with the result. Read returns that
// again, so that tagctl can check a file before it connects and then import it,
// without keeping its text or parsing it twice.
type Parsed struct {
	io.Reader
	File *File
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
	if parsed, ok := input.(Parsed); ok {
		return parsed.File, nil
	}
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
		err = r.Array("a manifest", r.openNextRow)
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
	start, lists, version := r.Position(), 0, "1"
	err := r.Fields("a manifest", []string{"items", "revalidations", "version"}, func(name string) error {
		if name == "version" {
			value, err := r.Value()
			version = string(value)
			return err
		}
		switch lists++; {
		case r.Null():
			return nil
		case r.Peek() == '[':
			return r.Array(name, func() error { return r.azionPair(name == "revalidations") })
		case r.Peek() == '{' && name == "items":
			r.byTag = true
			return r.Members(name, r.nextItem)
		}
		return r.unknownShape()
	}, misspelt(map[string]string{"item": "items", "revalid": "revalidations"}))
	switch {
	case err != nil:
		return err
	case lists == 0:
		return start.Errorf("%w", errShape)
	case r.byTag && !slices.Contains([]string{`1`, `1.0`, `"1"`}, version):
		return start.Errorf("the version of a tags-manifest.json must be 1, got %.20s", version)
	}
	return nil
}

// unknownShape returns the error for a next value that no shape has in this place.
func (r *reader) unknownShape() error {
	at := r.Position()
	if kind := r.Peek(); kind != '{' && kind != '[' {
		if _, err := r.Value(); err != nil { // it is not JSON at all
			return err
		}
	}
	return at.Errorf("%w", errShape)
}

// misspelt refuses the unknown fields that start like an optional one: to pass
// over them would lose revalidations without a word.
func misspelt(meant map[string]string) func(name string) error {
	return func(name string) error {
		for stem, field := range meant {
			if strings.HasPrefix(strings.ToLower(strings.TrimSpace(name)), stem) {
				return fmt.Errorf("unknown field %s; did you mean %q?", limits.Quote(name), field)
			}
		}
		return nil
	}
}

// pair is a tag and a path as a file gives them.
type pair struct {
	start     strictjson.Position
	tag, path string
	time      int64
	partial   bool
}

func (r *reader) add(p pair) error {
	switch {
	case p.tag == "":
		return p.start.Errorf(`this pair has no "tag", so %w`, errShape)
	case p.path == "":
		return p.start.Errorf(`this pair has no "path"`)
	}
	page, err := r.pages.Add(p.tag, p.path, p.time)
	if err != nil {
		return p.start.Errorf("%w", err)
	}
	if r.pages.pairs > r.mostNames {
		return p.start.Errorf("a manifest must have at most %d pairs", r.mostNames)
	}
	page.Partial = page.Partial || p.partial
	return nil
}

// revalidate notes a time for all of a tag's paths. 0 is no time.
func (r *reader) revalidate(at strictjson.Position, tag string, time int64) error {
	if time > r.revalidated[tag] {
		r.revalidated[tag] = time
	}
	if len(r.revalidated) > r.mostNames {
		return at.Errorf("a manifest must have at most %d revalidated tags", r.mostNames)
	}
	return nil
}

// prefixedName reads the "tag" or "path" that field names, and strips the build's
// prefix from what decode makes of it.
func (r *reader) prefixedName(field string, decode func(string) string) (string, error) {
	at := r.Position()
	name, err := r.String(field)
	if err != nil {
		return "", err
	}
	name, prefixed := strings.CutPrefix(decode(name), r.prefix)
	most := limits.MaxTag
	if field == "path" {
		if most = limits.MaxKey; prefixed && name == "" {
			name = "/"
		}
	}
	if err := limits.Length(field, name, most); err != nil {
		return "", at.Errorf("%w", err)
	}
	return name, nil
}

// time reads a number of milliseconds, or null as 0.
func (r *reader) time(field string) (int64, error) {
	if r.Null() {
		return 0, nil
	}
	at := r.Position()
	if r.Peek() != '0' {
		return 0, r.Mismatch(field, "a number, "+TimeLimit)
	}
	number, err := r.Value()
	if err != nil {
		return 0, err
	}
	return parseTime(at, field, string(number))
}

// parseTime takes any number in range. A float64 holds every whole one exactly,
// and a fraction rounds towards rebuilding.
func parseTime(at strictjson.Position, field, number string) (int64, error) {
	ms, err := strconv.ParseFloat(number, 64)
	if err != nil || math.IsNaN(ms) || ms < 0 || ms > MaxTime {
		return 0, at.Errorf("%s must be a number, %s, got %s", field, TimeLimit, limits.Quote(number))
	}
	if LooksLikeSeconds(int64(ms)) {
		return 0, at.Errorf("%s must be in milliseconds, and %.40s looks like seconds", field, number)
	}
	return int64(math.Ceil(ms)), nil
}
