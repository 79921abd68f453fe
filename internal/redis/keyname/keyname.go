// Package keyname builds the name of every Redis key and channel that this
// module uses. Scripts add further suffixes to a shard's prefix; docs/internals.md
// lists them.
package keyname

import "strings"

// Root starts every name that belongs to a namespace.
const Root = "te:"

// Namespace returns the prefix of all of a namespace's names. A namespace has
// no colon, so no such prefix starts another; and no character that a pattern
// treats specially.
func Namespace(namespace string) string { return Root + namespace + ":" }

// NamespaceOf returns the text that stands in a name where the namespace does.
func NamespaceOf(name string) (namespace string, ok bool) {
	rest, ok := strings.CutPrefix(name, Root)
	if !ok {
		return "", false
	}
	namespace, _, ok = strings.Cut(rest, ":")
	return namespace, ok
}

// Space is the prefix of one sharded store within a namespace.
type Space string

// TagSets returns the space of a namespace's tag-set store.
func TagSets(namespace string) Space { return Space(Namespace(namespace)) }

// Lazy returns the space of a namespace's lazy store.
func Lazy(namespace string) Space { return Space(Namespace(namespace) + "lazy:") }

// Channel returns the pub/sub channel of the space's notices.
func (s Space) Channel() string { return string(s) + "bus" }

// Shard returns the space's i-th shard.
func (s Space) Shard(i int) Shard { return Shard(string(s) + "{" + hashTags[i] + "}") }

// Record returns the key that records the space's format.
func (s Space) Record() string { return string(s.Shard(0)) + "record" }

// Pattern matches the keys of all shards whose suffix starts with family.
func (s Space) Pattern(family Family) string { return string(s) + "{???}" + string(family) + "*" }

// Split takes a key of the given family apart.
func (s Space) Split(key string, family Family) (shard int, name string, ok bool) {
	rest, ok := strings.CutPrefix(key, string(s)+"{")
	if !ok {
		return 0, "", false
	}
	for i, tag := range hashTags {
		if after, found := strings.CutPrefix(rest, tag); found {
			name, ok = strings.CutPrefix(after, "}"+string(family))
			return i, name, ok
		}
	}
	return 0, "", false
}

// Family is the part of a key's name between its shard and the user's name.
type Family string

// The families that Go code addresses.
const (
	Entries  Family = "e:" // entries, by key
	Leases   Family = "l:" // leases, by key
	Sets     Family = "t:" // tag sets, by stored tag
	Detached Family = "d:" // tag sets that a purge is draining, by stored tag
	Staged   Family = "s:" // large entries that wait for their script, by a random number
	Markers  Family = "m:" // the lazy store's markers, by stored tag
)

// Shard is the prefix of the keys under one hash tag.
type Shard string

// Key returns the shard's key for name in family.
func (s Shard) Key(family Family, name string) string { return string(s) + string(family) + name }

// Registry returns the key of the set of the shard's tags.
func (s Shard) Registry() string { return string(s) + "tags" }
