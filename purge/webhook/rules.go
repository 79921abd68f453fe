package webhook

import (
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/strictjson"
	"github.com/tagevict/tagevict/internal/text/textfile"
	"github.com/tagevict/tagevict/purge/internal/rules"
)

const (
	rulesForm    = `{"version":1,"tables":{"products":["product:{id}"]}}`
	maxRulesFile = 16 << 20
)

// Rules maps a table to templates for the tags of its rows, such as
// "product:{id}". A table is named alone, for every schema, or as
// "schema.table", and a * in the name stands for any text. Every rule that
// matches applies. To the webhook, a change to a table that has no rule is an
// error, so give one that needs no purge an empty list.
//
// In a template, {column} stands for the column's value, and {{ and }} for
// braces. A number keeps the digits that it was sent with. A null yields no tag,
// and an array one for each element. Templates apply to both the old and the new
// row. A tag of more than 1,024 bytes, which no entry can carry, is logged and
// skipped.
type Rules map[string][]string

// Warnings describes the templates that are valid but look like mistakes, such
// as "product: {id}" and "product:${id}". [New] logs them.
func (r Rules) Warnings() []string {
	parsed, _ := rules.Parse(r) // rules that are not valid get an error where they are used
	return rules.Warnings(parsed)
}

// ReadRules reads and checks a rules file of up to 16 MiB:
//
//	{"version": 1, "tables": {"products": ["product:{id}", "category:{category_id}"]}}
//
// Errors in the file match tagevict.ErrInvalid.
func ReadRules(r io.Reader) (Rules, error) {
	tables, err := readRules(r)
	if err == nil {
		_, err = rules.Parse(tables)
	}
	if err != nil {
		return nil, fmt.Errorf("read rules: %w", err)
	}
	return tables, nil
}

func readRules(r io.Reader) (Rules, error) {
	data, err := io.ReadAll(textfile.NewReader(textfile.Limit(r, maxRulesFile)))
	if err != nil {
		return nil, err
	}
	var file struct {
		Version strictjson.Value `json:"version"`
		Tables  Rules            `json:"tables"`
	}
	if err := strictjson.UnmarshalKnown(data, &file); err != nil {
		return nil, fmt.Errorf("%w; the form is %s", err, rulesForm)
	} else if file.Tables == nil {
		return nil, invalid(`"tables" is missing; the form is %s`, rulesForm)
	}
	for table, templates := range file.Tables {
		if templates == nil {
			return nil, invalid(`table %s must have a list of strings, such as ["product:{id}"]`, limits.Quote(table))
		}
	}
	return file.Tables, checkVersion(file.Version)
}

// checkVersion accepts a missing version, and 1 as a number or in a string.
func checkVersion(value strictjson.Value) error {
	if n, _ := strconv.ParseFloat(strings.Trim(string(value), `"`), 64); value != nil && n != 1 {
		return invalid("the version must be 1, got %s", limits.Quote(string(value)))
	}
	return nil
}
