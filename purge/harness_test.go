package purge

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestMain(m *testing.M) {
	testserver.VerifyNoLeaks(m)
}

// TestTransports shares each kind of server between all cases that can share one.
func TestTransports(t *testing.T) {
	t.Parallel()
	testserver.Each(t, func(t *testing.T, server *testserver.Server) {
		var wg sync.WaitGroup
		for _, cases := range []map[string]func(*testing.T, *testserver.Server){streamCases, gapCases, pubsubCases} {
			for name, test := range cases {
				// These mostly wait, so they are not limited like parallel tests.
				wg.Go(func() { t.Run(name, func(t *testing.T) { test(t, server) }) })
			}
		}
		wg.Wait()
		// A server has only one change log.
		for name, test := range changeLogCases {
			t.Run(name, func(t *testing.T) { test(t, server) })
		}
	})
}

var (
	errDown = errors.New("down")
	quiet   = slog.New(slog.DiscardHandler)
)

// spy is a Clearer that notes what it did.
type spy struct {
	mu       sync.Mutex
	hook     func(ctx context.Context, tags []string) error // tags is nil for Clear
	attempts int
	calls    []string // those that succeeded: tags joined by spaces, or "CLEAR"
	purged   map[string]bool
}

func (s *spy) Purge(ctx context.Context, tags ...string) (int, error) {
	s.mu.Lock()
	s.attempts++
	hook := s.hook
	s.mu.Unlock()
	if hook != nil {
		if err := hook(ctx, tags); err != nil {
			return 0, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if tags == nil {
		s.calls = append(s.calls, "CLEAR")
		return 0, nil
	}
	if s.purged == nil {
		s.purged = map[string]bool{}
	}
	for _, tag := range tags {
		s.purged[tag] = true
	}
	s.calls = append(s.calls, strings.Join(tags, " "))
	return len(tags), nil
}

func (s *spy) Clear(ctx context.Context) (int, error) { return s.Purge(ctx) }

func (s *spy) on(hook func(ctx context.Context, tags []string) error) *spy {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hook = hook
	return s
}

func (s *spy) fail(err error) *spy {
	return s.on(func(context.Context, []string) error { return err })
}

// failOn fails every call that has the tag.
func (s *spy) failOn(tag string, err error) *spy {
	return s.on(func(_ context.Context, tags []string) error {
		if slices.Contains(tags, tag) {
			return err
		}
		return nil
	})
}

func (s *spy) history() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.calls)
}

func (s *spy) tries() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.attempts
}

func (s *spy) has(tags ...string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !slices.ContainsFunc(tags, func(tag string) bool { return !s.purged[tag] })
}

func (s *spy) clears() int {
	return len(slices.DeleteFunc(s.history(), func(call string) bool { return call != "CLEAR" }))
}

func (s *spy) await(t *testing.T, tags ...string) {
	t.Helper()
	testserver.Eventually(t, fmt.Sprintf("%.80q are purged", strings.Join(tags, " ")), func() bool { return s.has(tags...) })
}

// journal is a list that callbacks append to.
type journal[T any] struct {
	mu   sync.Mutex
	list []T
}

func (j *journal[T]) add(_ context.Context, value T) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.list = append(j.list, value)
	return nil
}

func (j *journal[T]) all() []T {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clone(j.list)
}

func (j *journal[T]) await(t *testing.T, n int) []T {
	t.Helper()
	testserver.Eventually(t, fmt.Sprint("there are ", n, " calls"), func() bool { return len(j.all()) >= n })
	return j.all()
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateErrors()); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func matches(t *testing.T, err error, kinds ...error) {
	t.Helper()
	for _, kind := range kinds {
		if !errors.Is(err, kind) {
			t.Errorf("error %v does not match %q", err, kind)
		}
	}
}

func numbered(prefix string, from, to int) (tags []string) {
	for i := from; i < to; i++ {
		tags = append(tags, fmt.Sprintf("%s:%04d", prefix, i))
	}
	return tags
}

// announce publishes the events of tags.
func announce(t *testing.T, p Publisher, tags ...string) {
	t.Helper()
	_, err := p.Purge(t.Context(), tags...)
	check(t, err)
}

// onlyPurges hides a target's Clear.
func onlyPurges(s *spy) Target { return TargetFunc(s.Purge) }

// newTestHandler returns a handler of pub/sub events that the test puts in the inbox.
func newTestHandler(t *testing.T, p *PubSub, options SubscribeOptions) (*handler, *subscriber) {
	s := &subscriber{source: p, ready: make(chan struct{}, 1)}
	h, _ := newHandler(t.Context(), s, options, quiet, meters{})
	t.Cleanup(h.stop)
	return h, s
}

func subscribe(t testing.TB, source Source, options SubscribeOptions) *Subscription {
	t.Helper()
	if s, ok := source.(*testStream); ok && !options.GapIfNew {
		s.skipFirstGap(options)
	}
	subscription, err := source.Subscribe(context.Background(), options)
	check(t, err)
	t.Cleanup(func() { _ = subscription.Close() })
	return subscription
}

// newMetrics returns a provider, and a way to sum one of its metrics.
func newMetrics(t *testing.T) (*sdkmetric.MeterProvider, func(name string) int64) {
	reader := sdkmetric.NewManualReader()
	return sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)), func(name string) (sum int64) {
		var data metricdata.ResourceMetrics
		check(t, reader.Collect(context.Background(), &data))
		for _, scope := range data.ScopeMetrics {
			for _, m := range scope.Metrics {
				gauge, _ := m.Data.(metricdata.Gauge[int64])
				counter, _ := m.Data.(metricdata.Sum[int64])
				for _, point := range append(gauge.DataPoints, counter.DataPoints...) {
					if m.Name == name {
						sum += point.Value
					}
				}
			}
		}
		return sum
	}
}
