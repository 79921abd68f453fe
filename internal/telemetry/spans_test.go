package telemetry_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/rueidis"
	"go.opentelemetry.io/otel/codes"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/outbox"
	"github.com/tagevict/tagevict/purge/webhook"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/httpcache"
	"github.com/tagevict/tagevict/tagset/manifest"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv"
)

// secret is in every key and tag.
const secret = "secret"

const (
	timeout    = time.Minute
	handleSpan = "tagevict.events.handle"
)

var quiet = slog.New(slog.DiscardHandler)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

// traced is a call, and its spans without "tagevict.", children in brackets.
type traced struct {
	spans string
	call  func(context.Context) error
}

type store interface {
	tagevict.Store
	Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error
	SetMany(ctx context.Context, entries []tagevict.Entry) error
	Delete(ctx context.Context, keys ...string) error
	Purge(ctx context.Context, tags ...string) (int, error)
	Clear(ctx context.Context) (int, error)
	Close() error
}

func storeCalls(t *testing.T, s store) []traced {
	t.Cleanup(func() { _ = s.Close() })
	return []traced{
		{"store.write", func(ctx context.Context) error { return s.Set(ctx, secret, nil, 0, secret) }},
		{"store.write", func(ctx context.Context) error {
			return s.SetMany(ctx, []tagevict.Entry{{Key: secret + "1"}, {Key: secret + "2"}})
		}},
		{"store.delete", func(ctx context.Context) error { return s.Delete(ctx, secret) }},
		{"store.purge", func(ctx context.Context) error { return errOf(s.Purge(ctx, secret)) }},
		{"store.clear", func(ctx context.Context) error { return errOf(s.Clear(ctx)) }},
	}
}

func cacheCalls(t *testing.T, s store, tracers trace.TracerProvider) []traced {
	// A stall must not cost a load its lease.
	c := must(tagevict.New[string](s, tagevict.Options{LeaseTTL: timeout, Logger: quiet, TracerProvider: tracers}))
	pages := must(httpcache.New(s, httpcache.Options{Logger: quiet, TracerProvider: tracers}))
	t.Cleanup(func() { _, _ = c.Close(), pages.Close() })
	return []traced{
		{"cache.get", func(ctx context.Context) error { _, _, err := c.Get(ctx, secret); return err }},
		{"cache.get_or_load[cache.load[store.write]]", func(ctx context.Context) error {
			return errOf(c.GetOrLoad(ctx, secret, func(context.Context, *tagevict.Fill) (string, error) { return "v", nil }))
		}},
		{"cache.get_or_load_many[cache.load]", func(ctx context.Context) error {
			return errOf(c.GetOrLoadMany(ctx, []string{secret + "1"}, func(context.Context, []string, map[string]*tagevict.Fill) (map[string]string, error) {
				return nil, nil
			}))
		}},
		{"cache.get_or_load[cache.load[cache.get]]", func(ctx context.Context) error {
			pages.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				_, _, _ = c.Get(r.Context(), secret)
				http.NotFound(w, r)
			})).ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, "/"+secret, nil))
			return nil
		}},
		{"cache.set[store.write]", func(ctx context.Context) error { return c.Set(ctx, secret, "v", 0, secret) }},
		{"cache.delete[store.delete]", func(ctx context.Context) error { return c.Delete(ctx, secret) }},
		{"cache.purge[store.purge]", func(ctx context.Context) error { return errOf(c.Purge(ctx, secret)) }},
	}
}

func manifestCalls(t *testing.T, client rueidis.Client, tracers trace.TracerProvider) []traced {
	m := must(manifest.New(t.Context(), client, manifest.Options{Timeout: timeout, Logger: quiet, TracerProvider: tracers}))
	t.Cleanup(func() { _ = m.Close() })
	return []traced{
		{"manifest.add", func(ctx context.Context) error { return m.Add(ctx, manifest.Pair{Tag: secret, Path: secret}) }},
		{"manifest.record", func(ctx context.Context) error { return m.Record(ctx, secret, secret) }},
		{"manifest.revalidate", func(ctx context.Context) error { return errOf(m.Purge(ctx, secret)) }},
		{"manifest.revalidate", func(ctx context.Context) error { return errOf(m.Clear(ctx)) }},
		{"manifest.check", func(ctx context.Context) error { return errOf(m.Check(ctx, secret, time.Now())) }},
		{"manifest.import", func(ctx context.Context) error {
			return errOf(m.Import(ctx, strings.NewReader(`{"items":[{"tag":"secret","path":"/secret"}]}`)))
		}},
		{"manifest.export", func(ctx context.Context) error { return m.Export(ctx, io.Discard) }},
		{"manifest.drop", func(ctx context.Context) error { return errOf(m.Drop(ctx, "default")) }},
	}
}

func purgeCalls(t *testing.T, client rueidis.Client, s store, tracers trace.TracerProvider) []traced {
	counters := must(versioned.NewCounters(client, versioned.CounterOptions{Timeout: timeout, TracerProvider: tracers}))
	stream := must(purge.NewStream(client, purge.StreamOptions{Timeout: timeout, Logger: quiet, TracerProvider: tracers}))
	pubsub := must(purge.NewPubSub(client, purge.PubSubOptions{Timeout: timeout, Logger: quiet, TracerProvider: tracers}))
	purger := must(purge.New(purge.Options{Stages: []purge.Stage{{{Target: s}}}, QueueSize: purge.NoQueue, Logger: quiet, TracerProvider: tracers}))
	t.Cleanup(func() { _, _ = purger.Close(context.Background()) })
	const token = "a token that is long enough"
	hook := must(webhook.New(webhook.Options{Token: token, Target: s, Timeout: timeout, Logger: quiet, TracerProvider: tracers}))
	event := purge.Event{Type: secret, ID: secret}
	return []traced{
		{"bump", func(ctx context.Context) error { return errOf(counters.Bump(ctx, secret)) }},
		{"bump", func(ctx context.Context) error { return errOf(counters.Clear(ctx)) }},
		{"purger.purge[store.purge]", func(ctx context.Context) error { return errOf(purger.Purge(ctx, secret)) }},
		{"purger.clear[store.clear]", func(ctx context.Context) error { return errOf(purger.Clear(ctx)) }},
		{"events.publish", func(ctx context.Context) error { return stream.Publish(ctx, event) }},
		{"events.publish", func(ctx context.Context) error { return pubsub.Publish(ctx, event) }},
		{"webhook[store.purge]", func(ctx context.Context) error {
			w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, "/", strings.NewReader(`{"tags":["secret"]}`))
			r.Header.Set("Authorization", "Bearer "+token)
			if hook.ServeHTTP(w, r); w.Code != http.StatusOK {
				return errors.New(w.Body.String())
			}
			return nil
		}},
	}
}

// recording has the spans of one test.
type recording struct {
	*tracetest.SpanRecorder
	tracers trace.TracerProvider
}

func record() recording {
	r := tracetest.NewSpanRecorder()
	return recording{r, sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(r), sdktrace.WithSampler(sdktrace.AlwaysSample()))}
}

// run makes a call under a span of its own, which it returns.
func (r recording) run(ctx context.Context, c traced) (trace.SpanContext, error) {
	ctx, span := r.tracers.Tracer("test").Start(ctx, "test")
	defer span.End()
	return span.SpanContext(), c.call(ctx)
}

func (r recording) children(parent trace.SpanContext) []sdktrace.ReadOnlySpan {
	return slices.DeleteFunc(r.Ended(), func(s sdktrace.ReadOnlySpan) bool { return s.Parent().SpanID() != parent.SpanID() })
}

// tree writes the spans under parent as traced.spans does, with "!" after a failed one.
func (r recording) tree(parent trace.SpanContext) string {
	var names []string
	for _, span := range r.children(parent) {
		name := strings.TrimPrefix(span.Name(), "tagevict.")
		if span.Status().Code == codes.Error {
			name += "!"
		}
		if below := r.tree(span.SpanContext()); below != "" {
			name += "[" + below + "]"
		}
		names = append(names, name)
	}
	return strings.Join(names, " ")
}

func everyCall(t *testing.T, client rueidis.Client, tracers trace.TracerProvider) []traced {
	eager := must(tagset.New(t.Context(), client, tagset.Options{Timeout: timeout, Logger: quiet, TracerProvider: tracers}))
	options := versioned.Options{Timeout: timeout, Logger: quiet, TracerProvider: tracers}
	return slices.Concat(
		storeCalls(t, eager),
		storeCalls(t, must(versioned.NewStore(t.Context(), client, options))),
		storeCalls(t, must(versioned.NewStoreOn(kv.NewMemory(kv.MemoryOptions{}), options))),
		cacheCalls(t, eager, tracers), manifestCalls(t, client, tracers), purgeCalls(t, client, eager, tracers))
}

func documentedSpans() []string {
	_, table, _ := strings.Cut(string(must(os.ReadFile("../../docs/monitoring.md"))), "| Of | Spans |")
	table, _, _ = strings.Cut(table, "\n\n")
	return regexp.MustCompile(`tagevict\.[a-z_.]+`).FindAllString(table, -1)
}

func TestCallsMakeTheDocumentedSpansWithoutKeysOrTags(t *testing.T) {
	r := record()
	made := []string{handleSpan, "tagevict.cache.audit", "tagevict.outbox.purge"} // by no call; each has a test of its own
	for _, c := range everyCall(t, testserver.Miniredis(t).Client(t), r.tracers) {
		if root, err := r.run(t.Context(), c); err != nil || r.tree(root) != c.spans {
			t.Errorf("got %s, %v; want %s", r.tree(root), err, c.spans)
		}
	}
	for _, span := range r.Ended() {
		if span.Name() != "test" && !slices.Contains(made, span.Name()) {
			made = append(made, span.Name())
		}
		if attributes := fmt.Sprint(span.Attributes()); strings.Contains(attributes, secret) {
			t.Errorf("%s has the attributes %s", span.Name(), attributes)
		}
	}
	if diff := cmp.Diff(slices.Sorted(slices.Values(documentedSpans())), slices.Sorted(slices.Values(made))); diff != "" {
		t.Errorf("spans (-documented +made):\n%s", diff)
	}
}

func TestSpanFailsWhenItsCallDoes(t *testing.T) {
	r, server := record(), testserver.Miniredis(t)
	calls := everyCall(t, server.Client(t), r.tracers)
	server.Mini.SetError("ERR out of order")
	var failures int
	for _, c := range calls {
		root, err := r.run(t.Context(), c)
		if spans := r.children(root); len(spans) != 1 || (spans[0].Status().Code == codes.Error) != (err != nil) {
			t.Errorf("%s: got %s for the error %v", c.spans, r.tree(root), err)
		}
		if err != nil {
			failures++
		}
	}
	// The store in memory does not fail, and three calls answer from their loaders.
	if want := len(calls) - 5 - 3; failures != want {
		t.Errorf("%d calls failed, want %d", failures, want)
	}
}

func TestEachAttemptAtAnEventIsASpan(t *testing.T) {
	r := record()
	stream := must(purge.NewStream(testserver.Miniredis(t).Client(t), purge.StreamOptions{Timeout: timeout, Logger: quiet, TracerProvider: r.tracers}))
	if err := stream.Publish(t.Context(), purge.Event{Type: secret, ID: secret}); err != nil {
		t.Fatal(err)
	}
	failure := errors.New("not yet")
	subscription := must(stream.Subscribe(t.Context(), purge.SubscribeOptions{
		Group: "g",
		OnGap: func(context.Context, purge.Gap) error { return nil },
		OnEvent: func(ctx context.Context, _ purge.Event) (err error) {
			_, span := r.tracers.Tracer("test").Start(ctx, "callback")
			span.End()
			err, failure = failure, nil
			return err
		},
	}))
	defer subscription.Close()
	testserver.Eventually(t, "a failed attempt and a good one are traced", func() bool {
		return strings.HasPrefix(r.tree(trace.SpanContext{}), "events.publish events.handle![callback] events.handle[callback]")
	})
}

func TestAnAuditIsASpan(t *testing.T) {
	r := record()
	s := must(versioned.NewStoreOn(kv.NewMemory(kv.MemoryOptions{}), versioned.Options{}))
	defer s.Close()
	c := must(tagevict.New[string](s, tagevict.Options{AuditRate: 1, TracerProvider: r.tracers}))
	defer c.Close()
	testserver.Eventually(t, "an audit is traced", func() bool {
		must(c.GetOrLoad(t.Context(), secret, func(context.Context, *tagevict.Fill) (string, error) { return "v", nil }))
		return strings.Contains(r.tree(trace.SpanContext{}), "cache.audit[cache.load]")
	})
}

func TestABatchOfTheOutboxIsASpan(t *testing.T) {
	r := record()
	pool := must(pgxpool.New(t.Context(), testserver.Postgres(t).Database(t)))
	defer pool.Close()
	must(pool.Exec(t.Context(), must(outbox.InstallSQL(nil))+"select tagevict.purge('secret')"))
	s := must(versioned.NewStoreOn(kv.NewMemory(kv.MemoryOptions{}), versioned.Options{TracerProvider: r.tracers}))
	defer s.Close()
	relay := must(outbox.NewRelay(pool, outbox.Options{Target: s, TracerProvider: r.tracers}))
	defer relay.Close()
	testserver.Eventually(t, "the batch is traced", func() bool { return r.tree(trace.SpanContext{}) == "outbox.purge[store.purge]" })
}
