// Package bus keeps memory tiers in step with Redis: once a change has returned, no
// tier serves what it outdated.
//
//  1. A tier serves only while it has a lease in the registry of every shard. A lease
//     lasts notice.TrustFor from when the tier asked for it, by the tier's clock.
//  2. A script that changes a shard publishes a notice, and returns the shard's leases
//     as a receipt. Each tier applies the notice, and confirms it to its sender.
//  3. A tier uses a renewal only once it has applied every notice from before it. The
//     proof is a hash chain: each notice names the shard's previous head and its new
//     one, and a renewal returns the latest. Without proof, the tier drops all it holds.
//  4. The sender waits for each tier in the receipt to confirm, and for the length of
//     a lease at most. By then, the leases from before the change have run out, and
//     rule 3 covers the later ones. It then removes the leases that were not renewed,
//     so that a dead tier delays changes once.
//
// No server's clock has a part in this, and no key has a TTL. These leases have nothing
// to do with those of loaders.
package bus

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/tasks"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// maxFailedNames is how many names of failed changes are kept until the next renewal.
// With more, the tiers are emptied instead.
const maxFailedNames = 10_000

// Config describes a Bus.
type Config struct {
	Runner  *runner.Runner
	Channel string

	// ReadOnly keeps the bus from registering a lease, so its tiers never serve.
	ReadOnly bool

	Logger    *slog.Logger // must not be nil
	Telemetry telemetry.Source
}

// Bus is one store's end of a channel. It has a subscription while it has a tier, and
// another from the first time that it waits for someone else's.
type Bus struct {
	*notice.Hub
	config  Config
	id      string
	tasks   *tasks.Group
	inbox   inbox
	lapsed  *telemetry.Counter
	notices atomic.Uint64 // how many it has encoded

	// sender is id and a count of failed changes. Scripts and the subscription pass
	// over a tier's own notices, which they know by it.
	sender atomic.Pointer[string]

	mu       sync.Mutex
	layout   *layout
	failures uint16
	failed   store.Notice // the changes that have failed since the last renewal
	renewals int64
}

// layout is a list of shards, by their key prefixes.
type layout struct {
	prefixes []string
	replaced chan struct{}
}

// New returns a Bus. It sends nothing.
func New(config Config) *Bus {
	b := &Bus{
		config: config,
		id:     fmt.Sprintf("%012x", rand.Uint64()>>16),
		tasks:  tasks.New(),
		layout: &layout{replaced: make(chan struct{})},
		lapsed: config.Telemetry.Counter("tagevict.bus.lapsed", "Changes that had to wait for a memory tier's lease to run out"),
	}
	b.Hub = notice.NewHub(notice.Config{Session: b.session, Channel: config.Channel, Logger: config.Logger, Telemetry: config.Telemetry})
	b.nextSender()
	return b
}

// Close gives up the tiers' lease, and ends the subscriptions.
func (b *Bus) Close() {
	b.Hub.Close()
	b.tasks.Close()
}

// SetShards names the shards, by their key prefixes. It must be called before anything
// is read from a new one, and does not block. If the list has changed, the tiers stop
// serving until they have a lease on each.
func (b *Bus) SetShards(prefixes []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !slices.Equal(prefixes, b.layout.prefixes) {
		b.Distrust()
		close(b.layout.replaced)
		b.layout = &layout{prefixes: slices.Clone(prefixes), replaced: make(chan struct{})}
	}
}

func (b *Bus) currentLayout() *layout {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.layout
}

// Encode returns the notice argument for one call of the scripts' announce. The caller
// must call Changed once it has that script's outcome.
func (b *Bus) Encode(n store.Notice) string {
	return rueidis.BinaryString(encode(*b.sender.Load(), b.notices.Add(1), n))
}

// Changed tells this store's watchers of a change that it made itself, with the error
// of the script that made it. It can be left out for a change that succeeded while
// nothing is Watched.
func (b *Bus) Changed(n store.Notice, err error) {
	if err != nil {
		b.noteFailure(n)
	}
	b.Notify(n)
}

// noteFailure allows for a script that runs after all, when the tiers have refilled. If it
// runs before the next renewal, that applies its notice again. If it runs later, the
// lease has a new sender, and so the notice is published like another store's.
func (b *Bus) noteFailure(n store.Notice) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.nextSender()
	f := &b.failed
	if f.All || n.All || len(f.Keys)+len(f.Tags)+len(n.Keys)+len(n.Tags) > maxFailedNames {
		*f = store.Notice{All: true}
	} else {
		f.Keys, f.Tags = append(f.Keys, n.Keys...), append(f.Tags, n.Tags...)
	}
}

func (b *Bus) nextSender() {
	b.sender.Store(new(fmt.Sprintf("%s%04x", b.id, b.failures)))
	b.failures++
}
