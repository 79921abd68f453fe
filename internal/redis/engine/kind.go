package engine

import "github.com/tagevict/tagevict/internal/redis/keyname"

// Kind selects one of the two stores.
type Kind int

// The kinds of store.
const (
	TagSets Kind = iota
	Lazy
)

var kinds = [...]storeKind{TagSets: tagSetKind{}, Lazy: lazyKind{}}

// String returns the kind's name in metrics.
func (k Kind) String() string { return kinds[k].name() }

// storeKind is all that differs between the two stores.
type storeKind interface {
	entryKind
	purgeKind

	name() string

	// space returns the prefix of the store's keys in a namespace.
	space(namespace string) keyname.Space

	// tagTraces returns the families and names of some keys. A shard that has none
	// of them has no entry under the stored tags that a verified read would return.
	tagTraces(tags []string) ([]keyname.Family, []string)

	// hurtByEviction reports whether an evicted tag key lets an entry escape
	// its purge, unless reads are verified.
	hurtByEviction() bool
}

// tagSetKind keeps a set of keys for each tag. A purge deletes the members.
type tagSetKind struct{}

func (tagSetKind) name() string                         { return "tagset" }
func (tagSetKind) space(namespace string) keyname.Space { return keyname.TagSets(namespace) }
func (tagSetKind) hurtByEviction() bool                 { return true }

func (tagSetKind) tagTraces(tags []string) ([]keyname.Family, []string) {
	return []keyname.Family{keyname.Sets, keyname.Detached}, tags
}

// lazyKind keeps a marker for each tag, which every read compares with the
// entry's stamp. A purge drops the marker, so an evicted one acts as a purge.
type lazyKind struct{}

func (lazyKind) name() string                         { return "lazy" }
func (lazyKind) space(namespace string) keyname.Space { return keyname.Lazy(namespace) }
func (lazyKind) hurtByEviction() bool                 { return false }

// tagTraces needs only the marker that every entry depends on. That makes a purge
// of many tags cheap in a namespace that has never used this store.
func (lazyKind) tagTraces([]string) ([]keyname.Family, []string) {
	return []keyname.Family{keyname.Markers}, []string{everything}
}
