package bus

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/redis/listen"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

var dead = lease{"00000000dead0000", 7}

func TestNoTierServesAfterAChangeHasReturned(t *testing.T) {
	t.Parallel()
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		s := newSite(t, server)
		fleet := []*instance{s.tier(), s.tier(), s.tier()}
		var wg sync.WaitGroup
		for caller, changer := range append(fleet[:2:2], s.instance(), fleet[0]) {
			wg.Go(func() {
				key := fmt.Sprint(caller)
				for round := range 25 {
					for _, i := range fleet {
						i.hold(key)
					}
					changer.change(round%2, key)
					for n, i := range fleet {
						if i.serves(key) {
							t.Errorf("round %d: tier %d serves what caller %d has changed", round, n, caller)
						}
					}
				}
			})
		}
		wg.Wait()
	})
}

func TestWithNoOtherTierNothingIsPublishedOrAwaited(t *testing.T) {
	s := onRedis(t)
	own := s.instance()
	first := own.change(0, "k")
	second := own.watch().hold("k").change(0, "k")
	if published := testserver.Info(t, s.client, "commandstats")["cmdstat_publish"]; first+second+published != "" || own.serves("k") {
		t.Errorf("got receipts %q and %q, and PUBLISH %s", first, second, published)
	}
}

func TestANoticeForOnlookersNeedsNoTier(t *testing.T) {
	s := onRedis(t)
	texts := make(chan string, 1)
	i := s.instance()
	conn, err := listen.Open(t.Context(), i.config.Runner, listen.Topics{Channels: []string{s.channel}}, func(_, text string) { texts <- text })
	s.ok(err)
	defer conn.Close()
	receipt := s.eval(s.shards[0], "return announce(KEYS[1], ARGV[1], ARGV[2], true)", s.channel, i.Encode(store.Notice{Tags: []string{"t"}}))
	if m, err := Decode(<-texts); err != nil || receipt != "" || fmt.Sprint(m.Tags) != "[t]" {
		t.Errorf("got %+v, %v and the receipt %q", m, err, receipt)
	}
}

func TestConfirmationsAloneEndAWait(t *testing.T) {
	s := onRedis(t)
	s.tier()
	changer := s.instance()
	testserver.Eventually(t, "confirmations are listened for", changer.listening)
	h, leases, _ := parseRegistry(strings.TrimSuffix(s.announce(0, s.channel, changer.notice("k")), "|"+s.shards[0]))
	for range 2 { // changes that were merged share a receipt
		if !confirmed(t.Context(), []*tally{changer.inbox.expect(s.shards[0], h, leases)}, time.Minute) {
			t.Fatal("no confirmation came")
		}
	}
}

func TestAChangeThatHearsNoConfirmationFollowsTheRegistry(t *testing.T) {
	s := onRedis(t)
	tier := s.tier()
	tier.unread.Store(true)
	testserver.Eventually(t, "the tier is idle", tier.Idle)
	changer := s.instance()
	changer.inbox.subscribe.Do(func() {}) // as on a server that refuses the subscription
	s.prompt(func() { changer.change(0, "k") })
	if tier.serves("k") || len(s.leases(0)) != 1 {
		t.Errorf("the tier serves the key, or has lost its lease: %v", s.leases(0))
	}
}

func TestOneRenewalIsNoConfirmation(t *testing.T) {
	var in inbox
	tally := in.expect("shard", head{}, []lease{dead})
	for _, step := range []struct {
		registry []lease
		missing  int
	}{
		{[]lease{dead}, 1},
		{[]lease{{dead.sender, 50}}, 1}, // the receipt may be from a server that went back
		{[]lease{{dead.sender, 50}}, 1},
		{[]lease{{"?000000000000000", 0}}, 1},
		{[]lease{{dead.sender, 51}}, 0},
	} {
		if in.compare(tally, step.registry); len(tally.missing) != step.missing {
			t.Fatalf("after %v, it waits for %v", step.registry, tally.missing)
		}
	}
}

func TestACallThatIsSentTwiceIsConfirmedTwice(t *testing.T) {
	s := onRedis(t)
	s.plant(dead)
	notice := s.instance().notice("k")
	if first := s.announce(0, s.channel, notice); first == s.announce(0, s.channel, notice) {
		t.Error("a confirmation of the first would do for the second")
	}
}

func TestATierThatClosesDelaysNoOne(t *testing.T) {
	for name, end := range map[string]func(*instance){"the store": (*instance).Close, "the cache": func(i *instance) { i.stop() }} {
		t.Run(name, func(t *testing.T) {
			s := onRedis(t)
			changer := s.instance()
			s.prompt(func() {
				tier := s.tier()
				unheard := s.announce(0, "elsewhere", changer.notice("k"))
				end(tier)
				s.ok(changer.Await(t.Context(), unheard))
			})
			if receipt := changer.change(1, "k"); receipt != "" {
				t.Errorf("got the receipt %q", receipt)
			}
		})
	}
}

func TestADeadTierDelaysChangesOnce(t *testing.T) {
	t.Parallel()
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		s := newSite(t, server)
		changer, start := s.instance(), time.Now()
		s.plant(dead)
		if changer.change(0, "k"); time.Since(start) < notice.TrustFor {
			t.Error("the change did not wait for the lease")
		}
		if receipts := changer.change(0, "k") + changer.change(1, "k"); receipts != "" {
			t.Errorf("later changes got %q", receipts)
		}
	})
}

func TestImpatientCallersStillRemoveADeadTier(t *testing.T) {
	s := onRedis(t)
	changer := s.instance()
	s.plant(dead)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := changer.Await(ctx, s.announce(0, s.channel, changer.notice("k"))); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	testserver.Eventually(t, "the lease is gone", func() bool { return len(s.leases(0)) == 0 })
}

func TestAClosedBusDoesNotClaimThatTiersHaveConfirmed(t *testing.T) {
	s := onRedis(t)
	changer := s.instance()
	s.plant(dead)
	changer.Close()
	if err := changer.Await(t.Context(), s.announce(0, s.channel, changer.notice("k"))); !errors.Is(err, store.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func TestALeaseIsNeitherTurnedBackNorRemovedOnceRenewed(t *testing.T) {
	s := onRedis(t)
	renewed := lease{dead.sender, dead.renewal + 1}
	s.plant(renewed)
	s.plant(dead)
	s.instance().release(t.Context(), s.shards, []lease{dead})
	if got := s.leases(0); len(got) != 1 || got[0] != renewed {
		t.Errorf("got %v", got)
	}
}

func TestATierThatIsCutOffServesNothingStale(t *testing.T) {
	for name, fault := range map[string]func(site, *testserver.Proxy){
		"altogether":       func(_ site, p *testserver.Proxy) { p.Stall() },
		"from the notices": func(_ site, p *testserver.Proxy) { p.Subscribers()[0].HalfOpen() },
		"and its registry is evicted": func(s site, p *testserver.Proxy) {
			p.Stall()
			s.do("DEL", registryKey(s.shards[0]))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := onRedis(t)
			remote, proxy := s.proxied()
			tier, changer := remote.tier(), s.instance()
			fault(s, proxy)
			if changer.change(0, "k"); tier.serves("k") {
				t.Error("it serves the key after the change")
			}
			proxy.Heal()
			if tier.renewed().serves("k") {
				t.Error("it serves the key when it is back")
			}
		})
	}
}

func TestAStepOfTheServersClockEndsNoLease(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	clock := server.Nodes[0].ShiftableClock(t)
	s := newSite(t, server)
	remote, proxy := s.proxied()
	tier, changer := remote.tier(), s.instance()
	proxy.Stall()
	defer proxy.Heal()
	clock.Set(t, time.Hour)
	if changer.change(0, "k"); tier.serves("k") {
		t.Error("the tier serves the key")
	}
}

func TestLostRegistriesDelayChangesOnce(t *testing.T) {
	s := onRedis(t)
	changer, start := s.instance(), time.Now()
	for _, shard := range s.shards {
		s.eval(shard, "forget_tiers(KEYS[1])")
	}
	if changer.change(0, "k"); time.Since(start) < notice.TrustFor {
		t.Error("the change did not wait for a lease")
	}
	if receipts := changer.change(0, "k") + changer.change(1, "k"); receipts != "" {
		t.Errorf("later changes got %q", receipts)
	}
}

func TestMiniredisMakesNoTestWait(t *testing.T) {
	t.Parallel()
	s := newSite(t, testserver.Miniredis(t))
	s.server.Mini.SetTime(time.Unix(1, 0))
	changer := s.instance()
	first := changer.change(0, "k")
	s.server.Mini.FlushAll()
	if receipts := first + changer.change(0, "k"); receipts != "" {
		t.Errorf("got %q", receipts)
	}
	tier := s.tier()
	s.server.Mini.FastForward(time.Hour)
	if s.prompt(func() { changer.change(0, "k") }); tier.serves("k") {
		t.Error("the tier serves the key")
	}
}

func TestAFullServerKeepsTiersInStep(t *testing.T) {
	s := onRedis(t)
	tier, changer := s.tier(), s.instance()
	s.plant(dead)
	s.do("CONFIG", "SET", "maxmemory", "1")
	changer.change(0, "k")
	if tier.renewed().serves("k") || len(s.leases(1)) != 1 {
		t.Errorf("the tier serves the key, or the dead one has its lease: %v", s.leases(1))
	}
}
