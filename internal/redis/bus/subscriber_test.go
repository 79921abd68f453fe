package bus

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestAnUnbrokenChainKeepsTheTier(t *testing.T) {
	s := onRedis(t)
	tier, stranger := s.tier().hold("a", "b", "own"), s.instance()
	elsewhere := newSite(t, s.server) // as another database, which shares the channels
	elsewhere.plant(dead)
	s.plant(dead) // so that the tier's own notices are published
	s.announce(0, s.channel, stranger.notice("a"))
	elsewhere.announce(0, s.channel, stranger.notice("stray"))
	s.announce(0, s.channel, tier.notice("own"))
	s.announce(1, s.channel, stranger.notice("b"))
	if tier.renewed(); tier.serves("a") || tier.serves("b") || !tier.serves("own") || !tier.serves("k") {
		t.Errorf("the tier holds %v", tier.held)
	}
}

func TestATierIsDroppedBeforeItIsTrustedAgain(t *testing.T) {
	// follow makes a renewal wait for all that was published before.
	follow := func(s site) { s.announce(0, s.channel, s.instance().notice("next")) }
	lose := func(s site) { s.announce(0, "elsewhere", s.instance().notice("lost")) }
	for name, fault := range map[string]func(site){
		"after the last notice is lost":    lose,
		"after one between others is lost": func(s site) { lose(s); follow(s) },
		"after the registry is lost":       func(s site) { s.do("DEL", registryKey(s.shards[1])) },
		"after the registry is damaged":    func(s site) { s.do("SET", registryKey(s.shards[1]), "2x") },
		"after its lease was removed": func(s site) {
			s.instance().release(s.Context(), s.shards[1:], []lease{{s.leases(1)[0].sender, 1e9}})
		},
		"after a notice of version 1": func(s site) { s.do("PUBLISH", s.channel, "\x01"+strings.Repeat("k", 80)); follow(s) },
		"after a notice of version 3": func(s site) { s.do("PUBLISH", s.channel, "\x03"+strings.Repeat("k", 80)); follow(s) },
		"after a resubscription":      func(s site) { s.do("CLIENT", "KILL", "TYPE", "pubsub"); follow(s) },
	} {
		t.Run(name, func(t *testing.T) {
			s := onRedis(t)
			tier := s.tier()
			fault(s)
			if tier.renewed().serves("k") {
				t.Error("the tier was trusted without being dropped")
			}
		})
	}
}

func TestAnOwnChangeThatLandsLateIsApplied(t *testing.T) {
	for name, afterRenewal := range map[string]bool{"before the next renewal": false, "after it": true} {
		t.Run(name, func(t *testing.T) {
			s := onRedis(t)
			tier := s.tier()
			late := tier.notice("k")
			tier.Changed(store.Notice{Keys: []string{"k"}}, context.DeadlineExceeded)
			if afterRenewal {
				tier.renewed()
			}
			tier.hold("k", "other")
			s.announce(0, s.channel, late)
			if tier.renewed(); tier.serves("k") || !tier.serves("other") {
				t.Errorf("the tier holds %v", tier.held)
			}
		})
	}
}

func TestAnIdleTierConfirmsAndKeepsItsCopies(t *testing.T) {
	s := onRedis(t)
	tier, changer := s.tier().hold("a"), s.instance()
	testserver.Eventually(t, "confirmations are listened for", changer.listening)
	tier.unread.Store(true)
	testserver.Eventually(t, "trust has run out", func() bool { return !tier.trustedAt(time.Now()) && tier.Idle() })
	before := s.leases(0)[0]
	s.prompt(func() { changer.change(0, "a") })
	time.Sleep(3 * notice.Heartbeat) // longer than a link is kept
	if now := s.leases(0)[0]; now != before {
		t.Errorf("the lease went from %v to %v", before, now)
	}
	tier.unread.Store(false)
	if tier.renewed(); tier.serves("a") || !tier.serves("k") {
		t.Errorf("the tier holds %v", tier.held)
	}
}

func TestAReadOnlyStoresTierNeverServes(t *testing.T) {
	s := onRedis(t)
	tier := s.instanceWith(Config{ReadOnly: true}).watch()
	if s.tier().renewed(); tier.trustedAt(time.Time{}) || len(s.leases(0)) != 1 {
		t.Errorf("it is trusted, or has a lease: %v", s.leases(0))
	}
}

func TestATierServesOnlyWithALeaseOnEachShard(t *testing.T) {
	s := onRedis(t)
	remote, proxy := s.proxied()
	remote.shards = nil // as a store that is offline
	tier := remote.instance().watch()
	if tier.trustedAt(time.Time{}) {
		t.Error("it is trusted without shards")
	}
	tier.SetShards(s.shards[:1])
	tier.hold("k")
	proxy.Stall()
	if tier.SetShards(s.shards); tier.serves("k") {
		t.Error("it serves without a lease on the new shard")
	}
	proxy.Heal()
	if tier.renewed().serves("k") || len(s.leases(1)) != 1 {
		t.Errorf("it has kept the key, or has no lease: %v", s.leases(1))
	}
}
