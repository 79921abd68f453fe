package bus

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func FuzzDecode(f *testing.F) {
	start := "\x01" + strings.Repeat("p", tokenSize)
	for _, n := range []tagevict.Notice{{Keys: []string{"a", strings.Repeat("b", 300)}}, {Tags: []string{"\x00"}}, {All: true}} {
		text := start + string(encode(token{1}, n))
		f.Add(text)
		f.Add(text[:len(text)-1])
	}
	f.Add(start + strings.Repeat("t", tokenSize+1) + "\xff\xff\xff\xff\xff\xff")
	f.Fuzz(func(t *testing.T, text string) {
		m, err := Decode(text)
		if err != nil {
			return
		}
		again, err := Decode("\x01" + string(m.previous[:]) + string(encode(m.token, m.Notice)))
		if err != nil || again.token != m.token || again.All != m.All || !slices.Equal(again.Keys, m.Keys) || !slices.Equal(again.Tags, m.Tags) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
	})
}

// listener is a bus and what it has told its watcher.
type listener struct {
	*Bus
	t      *testing.T
	client rueidis.Client
	unread atomic.Bool

	mu       sync.Mutex
	keys     []string
	drops    int
	trusted  time.Time
	dropsAt  map[time.Time]int // drops before each grant of trust
	stranger *Bus
}

func listen(t *testing.T) *listener {
	t.Parallel()
	l := &listener{t: t, client: testserver.Redis(t).Client(t), stranger: New(Config{}), dropsAt: map[time.Time]int{}}
	l.Bus = New(Config{Runner: runner.New(l.client, 0), Channel: "bus", Heads: []string{"head"}, Logger: slog.New(slog.DiscardHandler)})
	t.Cleanup(l.Close)
	_, err := l.Watch(tagevict.WatchRequest{
		Notify: func(n tagevict.Notice) {
			l.mu.Lock()
			defer l.mu.Unlock()
			if l.keys = append(l.keys, n.Keys...); n.All {
				l.drops++
			}
		},
		Used: func() bool { return !l.unread.Load() },
		Trust: func(until time.Time) {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.trusted, l.dropsAt[until] = until, l.drops
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	return l
}

// announce does what the scripts do. With no channel, the notice is lost.
func (l *listener) announce(head, channel, notice string) {
	const script = `local previous = redis.call('SET', KEYS[1], ARGV[2]:sub(1, 16), 'GET') or '----------------'
		return redis.call('PUBLISH', ARGV[1], '\1' .. previous .. ARGV[2])`
	testserver.Do(l.t, l.client, "EVAL", script, "1", head, channel, notice)
}

func keyNotice(from *Bus, key string) string {
	return from.Encode(tagevict.Notice{Keys: []string{key}})
}

// settle waits for trust that covers everything so far, and returns what the
// watcher had been told by then.
func (l *listener) settle() (keys []string, drops int) {
	covers := time.Now().Add(notice.TrustFor)
	testserver.Eventually(l.t, "the bus is trusted", func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		keys, drops = slices.Clone(l.keys), l.dropsAt[l.trusted]
		return l.trusted.After(covers)
	})
	return keys, drops
}

func TestUnbrokenChainKeepsTheTier(t *testing.T) {
	l := listen(t)
	_, before := l.settle()
	l.announce("head", "bus", keyNotice(l.stranger, "a"))
	l.announce("head of another database", "bus", keyNotice(l.stranger, "stray"))
	l.announce("head", "bus", keyNotice(l.Bus, "own"))
	l.announce("head", "bus", keyNotice(l.stranger, "b"))
	if keys, drops := l.settle(); drops != before || !slices.Equal(keys, []string{"a", "stray", "b"}) {
		t.Errorf("the watcher got %q and %d drops", keys, drops-before)
	}
}

func TestTierIsDroppedBeforeItIsTrustedAgain(t *testing.T) {
	for name, fault := range map[string]func(l *listener){
		"after the last notice is lost": func(l *listener) { l.announce("head", "", keyNotice(l.stranger, "lost")) },
		"after one between others is lost": func(l *listener) {
			l.announce("head", "", keyNotice(l.stranger, "lost"))
			l.announce("head", "bus", keyNotice(l.stranger, "next"))
		},
		"after the head is lost":      func(l *listener) { testserver.Do(l.t, l.client, "DEL", "head") },
		"after a notice of version 2": func(l *listener) { l.publishAndFollow("\x02" + strings.Repeat("k", 40)) },
		"after a resubscription":      func(l *listener) { testserver.Do(l.t, l.client, "CLIENT", "KILL", "TYPE", "pubsub") },
	} {
		t.Run(name, func(t *testing.T) {
			l := listen(t)
			l.settle()
			fault(l)
			if _, drops := l.settle(); drops < 2 {
				t.Error("the tier was trusted without being dropped")
			}
		})
	}
}

// publishAndFollow publishes text outside the chain, and then a notice within it
// that trust must wait for.
func (l *listener) publishAndFollow(text string) {
	testserver.Do(l.t, l.client, "PUBLISH", "bus", text)
	l.announce("head", "bus", keyNotice(l.stranger, "next"))
}

func TestOwnChangeThatLandsLateIsApplied(t *testing.T) {
	l := listen(t)
	l.settle()
	notice := keyNotice(l.Bus, "k")
	l.Changed(tagevict.Notice{Keys: []string{"k"}}, context.DeadlineExceeded)
	l.announce("head", "bus", notice)
	if keys, _ := l.settle(); !slices.Equal(keys, []string{"k", "k"}) {
		t.Errorf("the watcher got %q, want the key when the call failed and again when it ran", keys)
	}
}

func TestIdleTierIsNotPolledAndKeepsItsCopies(t *testing.T) {
	for name, channel := range map[string]string{"every notice arrives": "bus", "a notice is lost": ""} {
		t.Run(name, func(t *testing.T) {
			l := listen(t)
			_, before := l.settle()
			l.unread.Store(true)
			testserver.Eventually(t, "trust has run out", func() bool {
				l.mu.Lock()
				defer l.mu.Unlock()
				return time.Since(l.trusted) > 0 && l.Idle()
			})
			polls := testserver.Info(t, l.client, "commandstats")["cmdstat_get"]
			l.announce("head", channel, keyNotice(l.stranger, "a"))
			time.Sleep(3 * notice.Heartbeat) // longer than a link is kept
			if now := testserver.Info(t, l.client, "commandstats")["cmdstat_get"]; now != polls {
				t.Errorf("GET went from %s to %s", polls, now)
			}
			l.unread.Store(false)
			if keys, drops := l.settle(); (drops > before) != (channel == "") || channel != "" && !slices.Equal(keys, []string{"a"}) {
				t.Errorf("the watcher got %q and %d drops", keys, drops-before)
			}
		})
	}
}
