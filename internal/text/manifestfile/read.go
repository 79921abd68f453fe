package manifestfile

import (
	"encoding/base64"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/display"
	"github.com/tagevict/tagevict/internal/text/textfile"
)

var (
	fileFields = []string{"items", "revalidations"}
	pairFields = []string{"tag", "path", "revalidatedAt", "partial"}
)

type reader struct {
	*cursor
	prefix string
	pages  Pages
}

// Read reads a whole manifest, and strips the build's ID and a slash from the
// start of its tags and paths. Malformed input gives an *Error.
func Read(input io.Reader, build string) ([]*Page, error) {
	data, err := io.ReadAll(textfile.NewReader(input))
	if err != nil {
		return nil, err
	}
	c, err := newCursor(data)
	if err != nil {
		return nil, err
	}
	r := reader{cursor: c, prefix: build + "/"}
	r.peek()
	start, lists := r.at, 0
	err = r.object("a manifest", fileFields, func(name string) error {
		if lists++; r.null() {
			return nil
		}
		return r.array(strconv.Quote(name), r.pair)
	}, misspelt(map[string]string{"item": "items", "revalid": "revalidations"}))
	if err == nil && lists == 0 {
		err = r.errorf(start, `a manifest must have "items" or "revalidations"`)
	}
	if err != nil {
		return nil, err
	}
	return r.pages.List, nil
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

var misspeltInPair = misspelt(map[string]string{"revalid": "revalidatedAt"})

func (r *reader) pair() error {
	var (
		start     = r.at
		tag, path string
		at        int64
		partial   bool
	)
	err := r.object("a pair", pairFields, func(name string) (err error) {
		switch name {
		case "tag":
			tag, err = r.name(name, "", limits.MaxTag)
		case "path":
			path, err = r.name(name, "/", limits.MaxKey)
		case "revalidatedAt":
			at, err = r.time()
		case "partial":
			if first := r.peek(); first != 't' && first != 'f' {
				return r.mismatch(name, "true or false")
			}
			partial = r.value()[0] == 't'
		}
		return err
	}, misspeltInPair)
	switch {
	case err != nil:
		return err
	case tag == "":
		return r.errorf(start, `this pair has no "tag"`)
	case path == "":
		return r.errorf(start, `this pair has no "path"`)
	}
	page, err := r.pages.Add(tag, path, at)
	if err != nil {
		return r.errorf(start, "%w", err)
	}
	page.Partial = page.Partial || partial
	return nil
}

// name reads a tag or a path. bare is what the prefix alone stands for.
func (r *reader) name(what, bare string, most int) (string, error) {
	r.peek()
	start := r.at
	name, err := r.text(what)
	if err != nil {
		return "", err
	}
	if name = decodeName(name); name == r.prefix {
		name = bare
	} else {
		name = strings.TrimPrefix(name, r.prefix)
	}
	if err := limits.Length(what, name, most); err != nil {
		return "", r.errorf(start, "%w", err)
	}
	return name, nil
}

// decodeName undoes display.JSONName, and leaves alone what that cannot have
// produced.
func decodeName(text string) string {
	if encoded, ok := strings.CutPrefix(text, "base64:"); ok {
		if name, err := base64.StdEncoding.DecodeString(encoded); err == nil && display.JSONName(string(name)) == text {
			return string(name)
		}
	}
	return text
}

// time reads any JSON number in range. A float64 holds every whole one exactly,
// and a fraction rounds towards rebuilding.
func (r *reader) time() (int64, error) {
	if r.null() {
		return 0, nil
	}
	start := r.at
	ms, err := strconv.ParseFloat(string(r.value()), 64)
	if err != nil || ms < 0 || ms > MaxTime {
		r.at = start
		return 0, r.mismatch("revalidatedAt", "a number, "+TimeLimit)
	}
	if LooksLikeSeconds(int64(ms)) {
		return 0, r.errorf(start, "revalidatedAt must be in milliseconds, and %s looks like seconds", r.data[start:r.at])
	}
	return int64(math.Ceil(ms)), nil
}
