package fleet

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/notice"
	"github.com/tagevict/tagevict/internal/testing/spystore"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

const readerName = "reader"

// runReader has a memory tier. It takes each line of stdin for a value with which to
// load "k", and prints what it gets and whether that came from memory. At the end of
// stdin it closes.
func runReader(ctx context.Context, store redisStore) error {
	watched := spystore.New(store)
	c, err := tagevict.New[string](watched, tiered)
	if err != nil {
		return err
	}
	go func() {
		for range time.Tick(notice.Heartbeat) {
			_, _, _ = c.Get(ctx, "keeps the tier from being idle")
		}
	}()
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		watched.Drain()
		value, err := c.GetOrLoad(ctx, "k", gives(lines.Text(), "t"))
		fmt.Println(value, err, watched.Drain() == "")
	}
	return errors.Join(c.Close(), store.Close())
}

// reader starts a process that has "old" in its memory tier.
func (s site) reader() member {
	m := s.member(readerName, 0)
	m.remember(s, "old")
	return m
}

func (m member) ask(t testing.TB, value string) {
	_, err := fmt.Fprintln(m.stdin, value)
	check(t, err)
}

func (m member) remember(t testing.TB, value string) {
	t.Helper()
	testserver.Eventually(t, "the process has "+value+" in memory", func() bool {
		m.ask(t, value)
		return m.next() == value+" <nil> true"
	})
}

func (m member) answers(t testing.TB, want string) {
	t.Helper()
	got, _, _ := strings.Cut(m.next(), " <nil> ")
	equal(t, "the process's value", got, want)
}

// waitsForALease reports whether a change took as long as a dead tier makes it.
func waitsForALease(change func()) bool {
	start := time.Now()
	change()
	return time.Since(start) >= notice.TrustFor
}

func tiersOfOtherProcessesDoNotLag(s site) {
	changer, readers := s.instance(tagevict.Options{}), []member{s.reader(), s.reader()}
	for _, invalidate := range invalidations {
		for range 5 {
			check(s, changer.Delete(s.Context(), "k"))
			for _, m := range readers {
				m.remember(s, "old")
			}
			want := invalidate(s, changer.cache, changer.store)
			for _, m := range readers {
				m.ask(s, "new")
				m.answers(s, want)
			}
		}
	}
}

func killedTierDelaysChangesOnce(s site) {
	changer, m := s.instance(tagevict.Options{}), s.reader()
	check(s, m.Process.Kill())
	m.next() // it has died when its output ends
	equal(s, "the first change waited", waitsForALease(func() { check(s, changer.Delete(s.Context(), "k")) }), true)
	equal(s, "shards that list the tier", s.shardsWithTiers(), 0)
}

func frozenTierWakesToNothingStale(s site) {
	changer, m := s.instance(tagevict.Options{}), s.reader()
	check(s, m.Process.Signal(syscall.SIGSTOP))
	purge(s, changer.cache, "t")
	m.ask(s, "new") // so that the read races with the notice
	check(s, m.Process.Signal(syscall.SIGCONT))
	m.answers(s, "new")
	m.remember(s, "new")
}

func closedTierDelaysNoOne(s site) {
	m := s.reader()
	equal(s, "some shard lists the tier", s.shardsWithTiers() > 0, true)
	check(s, m.stdin.Close())
	equal(s, "last words", m.next(), "")
	equal(s, "shards that list the tier", s.shardsWithTiers(), 0)
}

// shardsWithTiers counts the shards on which a change has someone to wait for.
func (s site) shardsWithTiers() (n int) {
	const emptyRegistry = 17 // bytes
	for _, node := range s.server.Nodes {
		for _, key := range must(node.Do(s, "KEYS", "te:"+s.namespace+":*}tiers").AsStrSlice()) {
			if must(node.Do(s, "STRLEN", key).AsInt64()) > emptyRegistry {
				n++
			}
		}
	}
	return n
}

// BenchmarkPurgeWithOtherTiers compares purges that wait for the tiers of other
// processes with those in a namespace that has none. The two take turns.
func BenchmarkPurgeWithOtherTiers(b *testing.B) {
	server := testserver.Redis(b)
	for _, others := range []int{4, 32} {
		b.Run(fmt.Sprintf("others=%d", others), func(b *testing.B) {
			s := site{TB: b, server: server, kind: "tagset", namespace: testserver.Namespace()}
			for range others {
				s.reader()
			}
			shared := s.instance(tiered)
			s.namespace = testserver.Namespace()
			alone := s.instance(tiered)
			for _, callers := range []int{1, 64} {
				b.Run(fmt.Sprintf("callers=%d", callers), func(b *testing.B) {
					var with, without time.Duration
					for b.Loop() {
						with += timePurges(b, shared, callers)
						without += timePurges(b, alone, callers)
					}
					b.ReportMetric(float64(with.Microseconds())/float64(b.N*purgesEach*callers), "us/purge")
					b.ReportMetric(float64(with)/float64(without), "time/alone")
					b.ReportMetric(float64(without)/float64(with), "rate/alone")
				})
			}
		})
	}
}

const purgesEach = 50

var purgedTags atomic.Int64

func timePurges(b *testing.B, i instance, callers int) time.Duration {
	start := time.Now()
	var wg sync.WaitGroup
	for range callers {
		wg.Go(func() {
			for range purgesEach {
				if _, err := i.store.Purge(b.Context(), fmt.Sprint("tag", purgedTags.Add(1)%10_000)); err != nil {
					b.Error(err)
				}
			}
		})
	}
	wg.Wait()
	return time.Since(start)
}
