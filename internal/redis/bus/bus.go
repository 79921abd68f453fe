// Package bus carries notices of changes to memory tiers, and tells each tier
// how long it may trust what it holds.
//
// The script that makes a change also publishes its notice, and links it to the
// previous one through a head key. A subscriber reads the heads four times a
// second. When the notices that it received form an unbroken chain up to those
// heads, it has seen every change made before it asked, whatever became of its
// connection, and it trusts its tier for one second from then. While no one
// reads the tier, it does not read the heads.
package bus

import (
	"encoding/binary"
	"log/slog"
	"math/rand/v2"
	"sync/atomic"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/telemetry"
)

// Config describes one channel and the chains that are published on it.
type Config struct {
	Runner  *runner.Runner
	Channel string
	Heads   []string // the head key of each chain

	// ReadOnly keeps the subscriber from creating a missing head. It then has
	// no trust until a writer does.
	ReadOnly bool

	Logger    *slog.Logger // must not be nil
	Telemetry telemetry.Source
}

// Bus is one store's end of a channel. It subscribes only while someone
// watches for other processes' changes.
type Bus struct {
	Config
	*notice.Hub

	origin atomic.Uint64 // the first half of this end's tokens
	count  atomic.Uint64 // the second half
}

// New returns a Bus.
func New(config Config) *Bus {
	b := &Bus{Config: config}
	b.Hub = notice.NewHub(notice.Config{Session: b.session, Channel: config.Channel, Logger: config.Logger, Telemetry: config.Telemetry})
	b.origin.Store(rand.Uint64())
	return b
}

func (b *Bus) newToken() (t token) {
	binary.BigEndian.PutUint64(t[:], b.origin.Load())
	binary.BigEndian.PutUint64(t[8:], b.count.Add(1))
	return t
}

// Encode returns the argument for one call of the scripts' announce. The sender
// must call Changed once it has that script's outcome.
func (b *Bus) Encode(n tagevict.Notice) string {
	return rueidis.BinaryString(encode(b.newToken(), n))
}

// Changed tells this process's watchers of a change that it made itself, with
// the error of the script that made it. The subscriber passes over such
// notices when they come back. It can be left out for a change that succeeded
// while nothing is Watched.
func (b *Bus) Changed(n tagevict.Notice, err error) {
	if err != nil {
		// The script may yet run, after the watchers have refilled. Under a
		// new origin its notice counts as another store's and is applied.
		b.origin.Store(rand.Uint64())
		n.Source = 0
	}
	b.Notify(n)
}
