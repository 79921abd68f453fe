// Package keyname builds the name of every Redis key and channel that this
// module uses. Scripts add the suffixes listed in scripts/lib/names.lua to a
// shard's prefix.
package keyname

import (
	"hash/crc32"
	"strings"
)

// Root starts every name that belongs to a namespace.
const Root = "te:"

// ClusterShards is the most shards that a namespace has, and the default on a
// Cluster. A shard's index is its place among these, whatever the layout.
const ClusterShards = len(hashTags)

// hashTags[i] hashes to the middle of the i-th 32nd of the slot range.
var hashTags = [...]string{
	"nbd", "ope", "3el", "g95", "bgq", "cup", "bc1", "cq0",
	"nsf", "oag", "3tn", "2fo", "bvs", "cdr", "br3", "6jb",
	"1cj", "0qk", "dmz", "mvc", "5og", "aw6", "hho", "asv",
	"dx8", "ej9", "d8p", "eny", "aqu", "af4", "hym", "abt",
}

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

// ValidShards reports whether a namespace can have that many shards: a power of
// two up to ClusterShards.
func ValidShards(shards int) bool { return shards > 0 && ClusterShards%shards == 0 }

// Layout returns the indexes of a namespace's shards, in rising order. They are
// evenly spaced over the slots, and each layout contains all smaller ones.
func Layout(shards int) []int {
	indexes := make([]int, shards)
	for i := range indexes {
		indexes[i] = i * (ClusterShards / shards)
	}
	return indexes
}

// Outside returns the indexes that Layout leaves out.
func Outside(shards int) (indexes []int) {
	for i := range ClusterShards {
		if i%(ClusterShards/shards) != 0 {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

// ShardOf returns the index of the shard that holds key in Layout(shards).
func ShardOf(key string, shards int) int {
	if shards == 1 {
		return 0
	}
	return int(crc32.ChecksumIEEE([]byte(key))%uint32(shards)) * (ClusterShards / shards)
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

// Record returns the key that records the space's format and layout.
func (s Space) Record() string { return string(s.Shard(0)) + "record" }

// RecordCopy returns the key of the record's copy, which only a Cluster
// namespace with fewer than ClusterShards has.
func (s Space) RecordCopy() string { return string(s.Shard(ClusterShards/2)) + "record" }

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
	Sets     Family = "t:" // tag sets, by stored tag
	Detached Family = "d:" // tag sets that a purge is draining, by stored tag
	Staged   Family = "s:" // large entries that wait for their script, by a random number
	Markers  Family = "m:" // the lazy store's markers, by stored tag
)

// Shard is the prefix of the keys under one hash tag.
type Shard string

// Key returns the shard's key for name in family.
func (s Shard) Key(family Family, name string) string { return string(s) + string(family) + name }

// Head returns the key that holds the token of the shard's latest notice.
func (s Shard) Head() string { return string(s) + "head" }

// Log returns the key of the shard's purge log.
func (s Shard) Log() string { return string(s) + "log" }

// Registry returns the key of the set of the shard's tags.
func (s Shard) Registry() string { return string(s) + "tags" }

// ScriptKeys returns the KEYS of a script that works on the shard: its prefix,
// which is never a key, and its head. Because one of two declared keys is
// missing, a Cluster refuses the script while the slot is half-moved.
func (s Shard) ScriptKeys() []string { return []string{string(s), s.Head()} }
