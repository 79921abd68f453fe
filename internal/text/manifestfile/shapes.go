package manifestfile

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/display"
	"github.com/tagevict/tagevict/internal/text/strictjson"
)

// azionPair reads an element of "items" or "revalidations" in the file of Azion's
// adapter, which is also what Write writes:
//
//	{"tag": "BUILD/t", "path": "BUILD/p", "revalidatedAt": 1700000000000}
//
// The adapter writes one revalidation for a tag, with any one of its paths, and
// applies it to all of them.
func (r *reader) azionPair(revalidation bool) error {
	var p struct {
		Tag, Path     string
		RevalidatedAt float64
		Partial       bool
		Unknown       unknownFields `json:",embed"` //nolint:staticcheck // an option of json/v2
	}
	if err := decodePair(r, &p, &p.Unknown); err != nil {
		return err
	}
	at, err := r.millis("revalidatedAt", p.RevalidatedAt)
	if err != nil {
		return err
	}
	tag, err := r.add(r.prefix, decodeName(p.Tag), decodeName(p.Path), at, p.Partial)
	if err != nil || !revalidation {
		return err
	}
	return r.revalidate(tag, at)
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

// attribute is DynamoDB's wrapper around a string or a number, as in {"S": "text"}.
type attribute struct{ S, N string }

// UnmarshalJSON names the known shapes if the value is anything else.
func (a *attribute) UnmarshalJSON(data []byte) error {
	type plain attribute
	err := strictjson.UnmarshalKnown(data, (*plain)(a))
	if fault, ok := errors.AsType[*strictjson.Error](err); ok {
		return fmt.Errorf("%w, so %w", fault.Err, errShape)
	}
	return err
}

// openNextRow reads an element of OpenNext's dynamodb-cache.json, whose times are
// those of the one pair:
//
//	{"tag": {"S": "BUILD/t"}, "path": {"S": "BUILD/p"}, "revalidatedAt": {"N": "1"}}
func (r *reader) openNextRow() error {
	const never = 1 // what a build writes

	var row struct {
		Tag, Path                    attribute
		RevalidatedAt, Stale, Expire *attribute
		Unknown                      unknownFields `json:",embed"` //nolint:staticcheck // an option of json/v2
	}
	if err := decodePair(r, &row, &row.Unknown); err != nil {
		return err
	}
	var latest int64
	for field, value := range map[string]*attribute{"revalidatedAt": row.RevalidatedAt, "stale": row.Stale, "expire": row.Expire} {
		if value == nil {
			continue
		}
		number, err := strconv.ParseFloat(value.N, 64)
		if err != nil {
			return r.Errorf(`%s must be a number such as {"N":"1700000000000"}`, field)
		}
		at, err := r.millis(field, number)
		if err != nil {
			return err
		}
		// An "expire" that is still to come only ends the grace after "stale". Taken
		// for a revalidation, it would keep every rebuild from being fresh.
		if at != never && (field != "expire" || at <= time.Now().UnixMilli()) {
			latest = max(latest, at)
		}
	}
	_, err := r.add(r.prefix, row.Tag.S, row.Path.S, latest, false)
	return err
}

// nextItem reads a member of "items" in Next.js's tags-manifest.json. Its names
// have no prefix, and it may lack either field:
//
//	"t": {"keys": ["/p"], "revalidatedAt": 1700000000000}
func (r *reader) nextItem(tag string) error {
	if err := limits.Tags(tag); err != nil {
		return r.Errorf("%w", err)
	}
	if r.Peek() != '{' {
		return r.unknownShape()
	}
	return r.Members(func(field string) error {
		switch isKeys := strings.EqualFold(field, "keys"); {
		case isKeys && r.Peek() == '[':
			return r.Elements(func() error { return r.nextKey(tag) })
		case isKeys: // null, or else an error that names what it must be
			return strictjson.Decode(r.Decoder, new([]string))
		case !strings.EqualFold(field, "revalidatedAt"):
			// Both known fields are optional, so a file that keeps its times under
			// another name would import as an empty one.
			return r.Errorf(`a field of an item in tags-manifest.json must be "keys" or "revalidatedAt", got %s`, limits.Quote(field))
		}
		var number float64
		if err := strictjson.Decode(r.Decoder, &number); err != nil {
			return err
		}
		at, err := r.millis(field, number)
		return cmp.Or(err, r.revalidate(tag, at))
	})
}

func (r *reader) nextKey(tag string) error {
	var path string
	err := strictjson.Decode(r.Decoder, &path)
	if err == nil {
		_, err = r.add("", tag, path, 0, false)
	}
	return err
}
