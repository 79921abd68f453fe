package keyname

import (
	"fmt"
	"strconv"
	"strings"
)

// Counter returns the key of a scope's version counter. The 1 is the format's
// version.
func Counter(namespace, scope string) string { return Namespace(namespace) + "counter1:" + scope }

// Versioned returns the name "scope:v<version>:key" within a namespace, with a
// scope and a version for each of scopes.
//
// Only a version is a "v" and digits between colons, so a name can be taken
// apart in one way only, and different inputs never give the same one.
func Versioned(namespace string, scopes []string, versions []int64, key string) string {
	name := append(make([]byte, 0, 128), Namespace(namespace)+"key1:"...)
	for i, scope := range scopes {
		name = append(appendEscaped(name, scope), ":v"...)
		name = append(strconv.AppendInt(name, versions[i], 10), ':')
	}
	return string(appendEscaped(name, key))
}

// appendEscaped puts one more "v" before each part of text that matches
// v+[0-9]+.
func appendEscaped(name []byte, text string) []byte {
	for part := range strings.SplitAfterSeq(text, ":") {
		digits := strings.TrimLeft(strings.TrimSuffix(part, ":"), "v")
		if strings.HasPrefix(part, "v") && digits != "" && strings.Trim(digits, "0123456789") == "" {
			name = append(name, 'v')
		}
		name = append(name, part...)
	}
	return name
}

// Backend is the prefix of a lazy store's names in a key-value backend.
type Backend string

// OnBackend returns the prefix of a namespace's lazy store in a backend. The 1
// is the format's version.
func OnBackend(namespace string) Backend { return Backend(Namespace(namespace) + "kv1:") }

// Row returns the key of the entry and the lease of a user's key.
func (b Backend) Row(key string) string { return string(b) + string(Entries) + key }

// Marker returns the key of a tag's marker.
func (b Backend) Marker(tag string) string { return string(b) + string(Markers) + tag }

// Log returns the key of the purge log.
func (b Backend) Log() string { return string(b) + "log" }

// Channel returns the channel of the store's notices.
func (b Backend) Channel() string { return string(b) + "bus" }

// Tiers returns the key that lists the stores with memory tiers.
func (b Backend) Tiers() string { return string(b) + "tiers" }

// Ack returns the key by which one of those stores acknowledges a notice.
func (b Backend) Ack(notice, store uint64) string {
	return fmt.Sprintf("%sack:%x:%x", b, notice, store)
}

// IsBookkeeping reports whether key is some namespace's Log, Tiers or Ack.
func IsBookkeeping(key string) bool {
	namespace, _ := NamespaceOf(key)
	b := OnBackend(namespace)
	return key == b.Log() || key == b.Tiers() || strings.HasPrefix(key, string(b)+"ack:")
}

// ChannelHead returns the key in which the Redis backend keeps the token of a
// channel's latest message.
func ChannelHead(channel string) string { return channel + ":head" }

// FamilyOf returns the namespace of a counter or of a backend's key, and the prefix
// that it shares with all of its kind. Both are empty for a key of no namespace.
func FamilyOf(key string) (namespace, prefix string) {
	namespace, ok := NamespaceOf(key)
	if !ok {
		return "", ""
	}
	family, _, _ := strings.Cut(strings.TrimPrefix(key, Namespace(namespace)), ":")
	return namespace, Namespace(namespace) + family + ":"
}

// Rollback returns the key which says that someone has reported the loss with which
// a server's run began, for the keys of a prefix from FamilyOf.
func Rollback(prefix, run string) string { return strings.TrimSuffix(prefix, ":") + "-rollback:" + run }
