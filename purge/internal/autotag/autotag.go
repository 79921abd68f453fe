// Package autotag spells the tags that "tagctl pg install --auto" purges and
// that package sqltags gives to entries. The outbox's SQL spells them alike.
//
//	pg:3fa9c1                                  a migration
//	pg:3fa9c1:variants:all                     a bulk write, or a TRUNCATE
//	pg:3fa9c1:variants                         any change to the table's rows
//	pg:3fa9c1:variants:product_id=7            ... to those with this key
//	pg:3fa9c1:variants:product_id.tenant_id=2  ... to those whose parent has this key
//
// The last three each name a set of rows, a [Scope], and have two finer forms:
//
//	pg:3fa9c1:variants:product_id=7:rows       a row enters or leaves the set
//	pg:3fa9c1:variants:product_id=7/cents      this column changes in a row that stays
//
// Two things that are spelled alike only purge each other's entries needlessly.
package autotag

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"
)

// maxPlain is the length of the longest name or value that a tag holds as it is.
const maxPlain = 40

// Database returns the tag that every entry read from a database carries.
func Database(id string) string { return "pg:" + id }

// Scope is a set of one table's rows, and the tag that any change to them purges.
type Scope string

// Table returns the scope of all the rows of a table.
func Table(databaseID, name string) Scope {
	return Scope(Database(databaseID) + ":" + Spell(name))
}

// All returns the tag that stands for every scope of the table s.
func (s Scope) All() string { return string(s) + ":all" }

// Where returns the scope of the rows of the table s that have a value in a key.
func (s Scope) Where(key Key, value string) Scope {
	return s + ":" + Scope(key) + "=" + Scope(Spell(value))
}

// Rows returns the tag that is purged when a row enters or leaves s.
func (s Scope) Rows() string { return string(s) + ":rows" }

// Column returns the tag that is purged when a column changes in a row of s.
func (s Scope) Column(name string) string { return string(s) + "/" + Spell(name) }

// Key is what a table's rows are told apart by.
type Key string

// OwnKey returns the key that is one of the table's columns.
func OwnKey(column string) Key { return Key(Spell(column)) }

// ParentKey returns the key that is a column of the row that foreignKey refers to.
func ParentKey(foreignKey, column string) Key { return Key(Spell(foreignKey) + "." + Spell(column)) }

// Spell returns text as it is if it is short and safe in a CDN's header, and
// otherwise a hash of it.
func Spell(text string) string {
	if text != "" && len(text) <= maxPlain && !strings.ContainsFunc(text, needsHash) {
		return text
	}
	sum := sha256.Sum256([]byte(text))
	return "~" + hex.EncodeToString(sum[:8])
}

func needsHash(c rune) bool {
	alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
	return !alphanumeric && !strings.ContainsRune("_.@-", c)
}
