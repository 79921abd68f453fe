package manifestfile

import (
	"encoding/base64"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/display"
	"github.com/tagevict/tagevict/internal/text/strictjson"
)

var (
	azionFields    = []string{"tag", "path", "revalidatedAt", "partial"}
	openNextFields = []string{"tag", "path", "revalidatedAt", "stale", "expire"}
	nextFields     = []string{"keys", "revalidatedAt"}

	misspeltTime = misspelt(map[string]string{"revalid": "revalidatedAt"})
)

// azionPair reads an element of "items" or "revalidations" in the file of Azion's
// adapter, which is also what Write writes:
//
//	{"tag": "BUILD/t", "path": "BUILD/p", "revalidatedAt": 1700000000000}
//
// The adapter writes one revalidation for a tag, with any one of its paths, and
// applies it to all of them.
func (r *reader) azionPair(revalidation bool) error {
	p := pair{start: r.Position()}
	if r.Peek() != '{' {
		return r.unknownShape()
	}
	err := r.Fields("a pair", azionFields, func(field string) (err error) {
		switch field {
		case "tag":
			p.tag, err = r.prefixedName(field, decodeName)
		case "path":
			p.path, err = r.prefixedName(field, decodeName)
		case "revalidatedAt":
			p.time, err = r.time(field)
		case "partial":
			if p.partial = r.Peek() == 't'; !p.partial && r.Peek() != 'f' {
				return r.Mismatch(field, "true or false")
			}
			_, err = r.Value()
		}
		return err
	}, misspeltTime)
	if err == nil {
		err = r.add(p)
	}
	if err == nil && revalidation {
		err = r.revalidate(p.start, p.tag, p.time)
	}
	return err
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

// openNextRow reads an element of OpenNext's dynamodb-cache.json, whose times are
// those of the one pair:
//
//	{"tag": {"S": "BUILD/t"}, "path": {"S": "BUILD/p"}, "revalidatedAt": {"N": "1"}}
func (r *reader) openNextRow() error {
	p := pair{start: r.Position()}
	if r.Peek() != '{' {
		return r.unknownShape()
	}
	asWritten := func(name string) string { return name }
	err := r.Fields("a row", openNextFields, func(field string) error {
		switch field {
		case "tag":
			return r.attribute("S", func() (err error) { p.tag, err = r.prefixedName(field, asWritten); return err })
		case "path":
			return r.attribute("S", func() (err error) { p.path, err = r.prefixedName(field, asWritten); return err })
		}
		return r.attribute("N", func() error {
			ms, err := r.openNextTime(field)
			p.time = max(p.time, ms)
			return err
		})
	}, misspeltTime)
	if err != nil {
		return err
	}
	return r.add(p)
}

// attribute reads DynamoDB's wrapper around a value of one type, as in {"S": "text"}.
func (r *reader) attribute(kind string, read func() error) error {
	if r.Peek() != '{' {
		return r.unknownShape()
	}
	return r.Fields("an attribute", []string{kind}, func(string) error { return read() }, func(string) error { return errShape })
}

// openNextTime returns the time before which the field outdates a page, or 0.
func (r *reader) openNextTime(field string) (int64, error) {
	const never = 1 // what a build writes

	at := r.Position()
	number, err := r.String(field)
	if err != nil {
		return 0, err
	}
	ms, err := parseTime(at, field, number)
	// An "expire" that is still to come only ends the grace after "stale". Taken
	// for a revalidation, it would keep every rebuild from being fresh.
	if ms == never || field == "expire" && ms > time.Now().UnixMilli() {
		return 0, err
	}
	return ms, err
}

// nextItem reads a member of "items" in Next.js's tags-manifest.json. Its names
// have no prefix, and it may lack either field:
//
//	"t": {"keys": ["/p"], "revalidatedAt": 1700000000000}
func (r *reader) nextItem(tag string, at strictjson.Position) error {
	if err := limits.Tags(tag); err != nil {
		return at.Errorf("%w", err)
	}
	if r.Peek() != '{' {
		return r.unknownShape()
	}
	return r.Fields("an item", nextFields, func(field string) error {
		if r.Null() {
			return nil
		}
		if field == "keys" {
			return r.Array(`"keys"`, func() error { return r.nextKey(tag) })
		}
		ms, err := r.time(field)
		if err != nil {
			return err
		}
		return r.revalidate(at, tag, ms)
	}, unknownInItem)
}

// unknownInItem refuses every other field. Both known ones are optional, so a
// file that keeps its times under another name would import as an empty one.
func unknownInItem(name string) error {
	return &limits.Error{What: "a field of an item in tags-manifest.json", Limit: `"keys" or "revalidatedAt"`, Got: limits.Quote(name)}
}

func (r *reader) nextKey(tag string) (err error) {
	p := pair{start: r.Position(), tag: tag}
	if p.path, err = r.String("a key"); err != nil {
		return err
	}
	return r.add(p)
}
