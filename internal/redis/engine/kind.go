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

	// tagFamilies returns the families of the keys that are named after a tag.
	tagFamilies() []keyname.Family

	// hurtByEviction reports whether an evicted tag key lets an entry escape
	// its purge, unless reads are verified.
	hurtByEviction() bool
}

// tagSetKind keeps a set of keys for each tag. A purge deletes the members.
type tagSetKind struct{}

func (tagSetKind) name() string                         { return "tagset" }
func (tagSetKind) space(namespace string) keyname.Space { return keyname.TagSets(namespace) }
func (tagSetKind) hurtByEviction() bool                 { return true }

func (tagSetKind) tagFamilies() []keyname.Family {
	return []keyname.Family{keyname.Sets, keyname.Detached}
}

// lazyKind keeps a marker for each tag, which every read compares with the
// entry's stamp. A purge drops the marker, so an evicted one acts as a purge.
type lazyKind struct{}

func (lazyKind) name() string                         { return "lazy" }
func (lazyKind) space(namespace string) keyname.Space { return keyname.Lazy(namespace) }
func (lazyKind) hurtByEviction() bool                 { return false }
func (lazyKind) tagFamilies() []keyname.Family        { return []keyname.Family{keyname.Markers} }
