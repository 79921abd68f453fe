package reportlog

import (
	"encoding/json"
	"net/url"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

const (
	formatVersion = 1

	// listBytes bounds each list of names in a finding.
	listBytes = 4 << 10
)

// Finding is a stale entry as the log has it.
type Finding struct {
	store.Finding
	Cache string

	// Lazy says that the entry was in the lazy store.
	Lazy bool

	// Partial says that a list of tags or fields was cut short.
	Partial bool
}

// storedFinding is a Finding's JSON.
type storedFinding struct {
	Version    int    `json:"version"`
	Cache      name   `json:"cache"`
	Key        name   `json:"key"`
	WrittenAt  int64  `json:"written_at_ms,omitempty"`
	FoundAt    int64  `json:"found_at_ms"`
	Tags       []name `json:"tags,omitempty"`
	LoadedTags []name `json:"loaded_tags,omitempty"`
	Fields     []name `json:"fields,omitempty"`
	Lazy       bool   `json:"lazy,omitempty"`
	Partial    bool   `json:"partial,omitempty"`
}

// name is percent-encoded, because JSON would spoil bytes that are not UTF-8.
type name string

func (n name) MarshalText() ([]byte, error) { return []byte(url.PathEscape(string(n))), nil }

func (n *name) UnmarshalText(text []byte) error {
	plain, err := url.PathUnescape(string(text))
	*n = name(plain)
	return err
}

func encode(f Finding) (string, error) {
	stored := storedFinding{Version: formatVersion, Cache: name(f.Cache), Key: name(f.Key), FoundAt: f.Found.UnixMilli(), Lazy: f.Lazy}
	if !f.Written.IsZero() {
		stored.WrittenAt = f.Written.UnixMilli()
	}
	stored.Tags, stored.LoadedTags, stored.Fields = bounded(f.Tags), bounded(f.LoadedTags), bounded(f.Fields)
	stored.Partial = len(stored.Tags)+len(stored.LoadedTags)+len(stored.Fields) < len(f.Tags)+len(f.LoadedTags)+len(f.Fields)
	item, err := json.Marshal(stored)
	return string(item), err
}

// bounded returns as many of the names as fit in listBytes.
func bounded(names []string) (kept []name) {
	room := listBytes
	for _, n := range names {
		if room -= len(n) + 1; room < 0 {
			break
		}
		kept = append(kept, name(n))
	}
	return kept
}

func decode(item string) (f Finding, ok bool) {
	var stored storedFinding
	if json.Unmarshal([]byte(item), &stored) != nil || stored.Version != formatVersion {
		return f, false
	}
	f = Finding{Cache: string(stored.Cache), Lazy: stored.Lazy, Partial: stored.Partial}
	f.Key, f.Found = string(stored.Key), time.UnixMilli(stored.FoundAt)
	if stored.WrittenAt != 0 {
		f.Written = time.UnixMilli(stored.WrittenAt)
	}
	f.Tags, f.LoadedTags, f.Fields = plain(stored.Tags), plain(stored.LoadedTags), plain(stored.Fields)
	return f, true
}

func plain(names []name) (texts []string) {
	for _, n := range names {
		texts = append(texts, string(n))
	}
	return texts
}
