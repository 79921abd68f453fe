package webhook

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/text/strictjson"
	"github.com/tagevict/tagevict/internal/text/textfile"
	"github.com/tagevict/tagevict/purge/internal/rules"
)

// body is either kind of request. Fields that it does not know are ignored,
// since senders add their own.
type body struct {
	Version strictjson.Value `json:"version"`
	Tags    []string         `json:"tags"`
	Soft    string           `json:"soft"`

	Type      string `json:"type"`
	Schema    string `json:"schema"`
	Table     string `json:"table"`
	Record    row    `json:"record"`
	OldRecord row    `json:"old_record"`
}

func parseBody(data []byte) (b body, err error) {
	if data, err = io.ReadAll(textfile.NewReader(bytes.NewReader(data))); err != nil {
		return b, err
	}
	if err := strictjson.Unmarshal(data, &b); err != nil {
		return b, err
	}
	return b, checkVersion(b.Version)
}

func (b body) isRowChange() bool { return b.Table != "" || b.Record != nil || b.OldRecord != nil }

func (b body) qualifiedTable() string {
	if b.Schema == "" {
		return b.Table
	}
	return b.Schema + "." + b.Table
}

// reason is what the history records as the origin of the purge.
func (b body) reason() string {
	if !b.isRowChange() {
		return "webhook"
	}
	return "webhook: " + strings.ToUpper(b.Type) + " " + b.qualifiedTable()
}

// window returns the window of a soft purge, or 0 for a hard one. The URL can
// give it too, for senders whose body is fixed.
func (b body) window(inURL string) (time.Duration, error) {
	text := cmp.Or(b.Soft, inURL, "0")
	window, err := time.ParseDuration(text)
	if err != nil || limits.SoftWindow(window) != nil {
		return 0, invalid(`"soft" must be a duration such as "30s", of up to 30 days, got %s`, limits.Quote(text))
	}
	return window, nil
}

// tagsOf returns the distinct, valid tags that a request asks for.
func (h *handler) tagsOf(ctx context.Context, b body) ([]string, error) {
	tags := b.Tags
	if b.isRowChange() {
		more, err := h.tagsOfChange(ctx, b)
		if err != nil {
			return nil, err
		}
		tags = append(tags, more...)
	} else if tags == nil {
		return nil, invalid(`the body needs "tags", or the "type", "table" and "record" of a row change`)
	}
	return limits.Distinct(tags), limits.Tags(tags...)
}

func (h *handler) tagsOfChange(ctx context.Context, b body) ([]string, error) {
	switch kind := strings.ToUpper(b.Type); {
	case kind != "INSERT" && kind != "UPDATE" && kind != "DELETE":
		return nil, invalid(`"type" must be INSERT, UPDATE or DELETE, got %s`, limits.Quote(b.Type))
	case b.Table == "":
		return nil, invalid(`"table" is missing`)
	case kind != "DELETE" && b.Record == nil:
		return nil, invalid(`an %s needs "record"`, kind)
	case kind == "DELETE" && b.OldRecord == nil:
		return nil, invalid(`a DELETE needs "old_record"`)
	}
	templates, err := h.templatesOf(b)
	if err != nil {
		return nil, err
	}
	var tags []string
	for _, side := range []struct {
		name string
		row  row
	}{{"record", b.Record}, {"old_record", b.OldRecord}} {
		if side.row == nil {
			continue
		}
		for _, t := range templates {
			more, overlong, err := side.row.tags(t)
			if err != nil {
				return nil, invalid("table %s, template %s: %s %v", limits.Quote(b.Table), limits.Quote(t.Source), side.name, err)
			}
			if overlong != "" {
				h.Logger.WarnContext(ctx, "tagevict: webhook skipped a tag that is too long for any entry to carry",
					"table", b.Table, "template", t.Source, "column", overlong, "limit", limits.MaxTag)
			}
			tags = append(tags, more...)
		}
	}
	// A template of one column can come out empty, and no entry has that tag.
	return slices.DeleteFunc(tags, func(tag string) bool { return tag == "" }), nil
}

// templatesOf returns the templates of every rule that matches the body's table.
func (h *handler) templatesOf(b body) ([]rules.Template, error) {
	var templates []rules.Template
	matched := false
	for _, rule := range h.rules {
		if rule.Matches(b.Schema, b.Table) {
			templates, matched = append(templates, rule.Templates...), true
		}
	}
	if matched {
		return templates, nil
	}
	var names []string
	for _, rule := range h.rules {
		names = append(names, rule.Name)
	}
	return nil, invalid(`there is no rule for table %s; there are rules for %s; a pattern such as "products_*" matches partitions`,
		limits.Quote(b.qualifiedTable()), listNames(names))
}
