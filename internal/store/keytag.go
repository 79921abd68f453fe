package store

import (
	"crypto/sha1"
	"encoding/hex"
	"slices"
	"strings"
)

const (
	keyTagPrefix = "\x00k"

	// longestPlainKey keeps key tags short, since a page may have thousands.
	// scripts/store/write.lua knows it too.
	longestPlainKey = 48
)

// KeyTag returns the tag that an entry gets for having been built from key's, at any
// depth. A Set or Delete of the key purges that tag. The fence treats it as a tag of
// the key's own entry too, though that does not list it.
func KeyTag(key string) string {
	if len(key) > longestPlainKey {
		sum := sha1.Sum([]byte(key)) // the one digest that scripts have
		key = hex.EncodeToString(sum[:])
	}
	return keyTagPrefix + key
}

// IsKeyTag reports whether a tag comes from KeyTag.
func IsKeyTag(tag string) bool { return strings.HasPrefix(tag, keyTagPrefix) }

// UserTags returns a copy of tags without the key tags.
func UserTags(tags []string) []string { return slices.DeleteFunc(slices.Clone(tags), IsKeyTag) }

// MayBeDerived reports whether the value may have been built from other entries.
// Only for a loader's is that known.
func (e *Entry) MayBeDerived() bool { return !e.Fill || slices.ContainsFunc(e.Tags, IsKeyTag) }
