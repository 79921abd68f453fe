package manifestfile

import (
	"cmp"
	"encoding/base64"
	"errors"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/display"
	"github.com/tagevict/tagevict/internal/text/strictjson"
)

// azionPair is an element of "items" or "revalidations" in the file of Azion's
// adapter, which is also what Write writes:
//
//	{"tag": "BUILD/t", "path": "BUILD/p", "revalidatedAt": 1700000000000}
type azionPair struct {
	Tag, Path     string
	RevalidatedAt millis
	Partial       bool
	Others        otherFields `json:",embed"` //nolint:staticcheck // an option of json/v2
}

func (r *reader) addAzionItem(p azionPair) error {
	return cmp.Or(refuseMisspelt(p.Others), r.add(r.prefix, decodeName(p.Tag), decodeName(p.Path), p.RevalidatedAt, p.Partial))
}

// addAzionRevalidation applies the time to all of the tag's paths, as the adapter does.
// It writes one revalidation for a tag, with any one of them.
func (r *reader) addAzionRevalidation(p azionPair) error {
	return cmp.Or(r.addAzionItem(p), r.revalidate(strings.TrimPrefix(decodeName(p.Tag), r.prefix), p.RevalidatedAt))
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

// openNextRow is an element of OpenNext's dynamodb-cache.json, whose times are those
// of the one pair:
//
//	{"tag": {"S": "BUILD/t"}, "path": {"S": "BUILD/p"}, "revalidatedAt": {"N": "1"}}
type openNextRow struct {
	Tag, Path                    struct{ S string }
	RevalidatedAt, Stale, Expire *struct{ N *millis }
	Others                       otherFields `json:",embed"` //nolint:staticcheck // an option of json/v2
}

func (r *reader) addOpenNextRow(row openNextRow) error {
	const never = 1 // what a build writes
	var latest millis
	for _, field := range []*struct{ N *millis }{row.RevalidatedAt, row.Stale, row.Expire} {
		switch {
		case field == nil:
		case field.N == nil:
			return errors.New(`a time must be a number such as {"N":"1700000000000"}`)
		case field == row.Expire && int64(*field.N) > time.Now().UnixMilli():
			// It only ends the grace after "stale". Taken for a revalidation, it would
			// keep every rebuild from being fresh.
		case *field.N != never:
			latest = max(latest, *field.N)
		}
	}
	return cmp.Or(refuseMisspelt(row.Others), r.add(r.prefix, row.Tag.S, row.Path.S, latest, false))
}

// addNextItems reads the "items" of Next.js's tags-manifest.json. Its names have no
// prefix, and an item may lack either field:
//
//	{"t": {"keys": ["/p"], "revalidatedAt": 1700000000000}}
func (r *reader) addNextItems(decoder *jsontext.Decoder) error {
	_, err := decoder.ReadToken()
	for err == nil && decoder.PeekKind() != '}' {
		err = r.addNextItem(decoder)
	}
	if err == nil {
		_, err = decoder.ReadToken()
	}
	return err
}

func (r *reader) addNextItem(decoder *jsontext.Decoder) error {
	var tag string
	if err := json.UnmarshalDecode(decoder, &tag); err != nil {
		return err
	}
	var item struct {
		Keys          strictjson.Func
		RevalidatedAt millis
	}
	item.Keys = func(decoder *jsontext.Decoder) error {
		return strictjson.Each(decoder, func(path string) error { return r.add("", tag, path, 0, false) })
	}
	// A file that keeps its times under another name must not import as an empty one.
	if err := json.UnmarshalDecode(decoder, &item, json.RejectUnknownMembers(true)); err != nil {
		return err
	}
	return cmp.Or(limits.Tags(tag), r.revalidate(tag, item.RevalidatedAt))
}
