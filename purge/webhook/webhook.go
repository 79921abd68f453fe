// Package webhook turns HTTP calls from a database into purges.
//
// Its handler takes {"tags":["product:42"]}, and the row-change body that
// PostgreSQL triggers send through pg_net and Supabase:
//
//	{"type":"UPDATE","schema":"public","table":"products","record":{...},"old_record":{...}}
//
// [Rules] say which tags a row stands for. With "soft":"30s" in the body, or
// ?soft=30s in the URL, the purge is a soft one with that window.
//
// A request that is lost is a purge that is lost. Package outbox has no such gap.
package webhook

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"time"
	"unicode"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/internal/text/display"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/internal/refusal"
	"github.com/tagevict/tagevict/purge/internal/rules"
)

const (
	defaultMaxBody = 1 << 20
	defaultTimeout = 30 * time.Second
)

// Options configures the handler. Token and Target are required.
type Options struct {
	// Token is what callers must send as "Authorization: Bearer TOKEN".
	Token string

	// Target is purged. With a purge.Stream, success means that the events are
	// in the stream; with a purge.Purger, that every one of its targets is done.
	Target purge.Target

	// Rules turn row changes into tags. Without them only tags are accepted.
	Rules Rules

	// MaxBodyBytes bounds a request's body: 1 MiB if it is 0. An UPDATE carries
	// its row twice, so allow for twice the largest row as JSON.
	MaxBodyBytes int64

	// Timeout bounds one purge: 30 s if it is 0.
	Timeout time.Duration

	// Logger hears of each authorized request that fails, since a trigger
	// seldom reads the answer, and of skipped tags. Nil means slog.Default().
	Logger *slog.Logger

	// MeterProvider and TracerProvider turn OpenTelemetry on.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

type handler struct {
	Options   // with the defaults filled in
	rules     []rules.Rule
	telemetry telemetry.Source
	requests  map[int]*telemetry.Counter
}

// New returns the handler. It answers POST on whatever path it is mounted at:
//
//	200  {"tags":N,"deleted":N}, once the purge is done
//	400  the body is wrong, and nothing was purged; or the target refused a tag
//	401  the token is missing or wrong
//	405  the method is not POST
//	413  the body is larger than MaxBodyBytes
//	503  the purge failed or is only queued; repeating the request is safe
//
// Each failure has the body {"error":"its cause"}.
func New(options Options) (http.Handler, error) {
	parsed, err := rules.Parse(options.Rules)
	if err == nil {
		err = options.check()
	}
	if err != nil {
		return nil, fmt.Errorf("webhook: %w", err)
	}
	options.MaxBodyBytes = cmp.Or(options.MaxBodyBytes, defaultMaxBody)
	options.Timeout = cmp.Or(options.Timeout, defaultTimeout)
	options.Logger = cmp.Or(options.Logger, slog.Default())
	h := &handler{options, parsed, telemetry.New(options.MeterProvider, options.TracerProvider), map[int]*telemetry.Counter{}}
	for _, status := range []int{
		http.StatusOK, http.StatusBadRequest, http.StatusUnauthorized, http.StatusMethodNotAllowed,
		http.StatusRequestEntityTooLarge, http.StatusServiceUnavailable,
	} {
		h.requests[status] = h.telemetry.Counter("tagevict.webhook.requests", "Webhook requests, by status.", attribute.Int("status", status))
	}
	for _, warning := range rules.Warnings(parsed) {
		h.Logger.Warn("tagevict: a webhook rule looks mistaken", "warning", warning)
	}
	return h, nil
}

func (o Options) check() error {
	switch {
	case o.Token == "":
		return invalid("a token is required")
	case strings.TrimSpace(o.Token) != o.Token || strings.ContainsFunc(o.Token, unicode.IsControl):
		return invalid("no header can carry a token with control characters, or with space at either end")
	case o.Target == nil:
		return invalid("a Target is required")
	}
	return cmp.Or(limits.NotNegative("Timeout", o.Timeout), limits.NotNegative("MaxBodyBytes", o.MaxBodyBytes))
}

type success struct {
	Tags    int `json:"tags"`
	Deleted int `json:"deleted"`
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	ctx, span := h.telemetry.Start(r.Context(), "tagevict.webhook")
	done, status, err := h.serve(ctx, w, r)
	span.End(err)
	h.requests[status].Add(ctx, 1)

	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	switch status {
	case http.StatusOK:
		_ = json.NewEncoder(w).Encode(done)
		return
	case http.StatusMethodNotAllowed:
		w.Header().Set("Allow", http.MethodPost)
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
		fallthrough
	default:
		h.Logger.WarnContext(ctx, "tagevict: webhook request failed", "status", status, "error", err)
	}
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": err.Error()})
}

func (h *handler) serve(ctx context.Context, w http.ResponseWriter, r *http.Request) (done success, status int, err error) {
	if r.Method != http.MethodPost {
		return done, http.StatusMethodNotAllowed, errors.New("the method must be POST")
	}
	if err := h.authorize(r.Header.Get("Authorization")); err != nil {
		return done, http.StatusUnauthorized, err
	}
	var data []byte
	if r.ContentLength <= h.MaxBodyBytes {
		data, err = io.ReadAll(http.MaxBytesReader(w, r.Body, h.MaxBodyBytes))
	}
	if r.ContentLength > h.MaxBodyBytes || errors.As(err, new(*http.MaxBytesError)) {
		return done, http.StatusRequestEntityTooLarge, fmt.Errorf("the body is larger than %s; the limit can be raised", display.Bytes(h.MaxBodyBytes))
	} else if err != nil {
		return done, http.StatusBadRequest, fmt.Errorf("read the body: %w", err)
	}
	b, err := parseBody(data)
	if err != nil {
		return done, http.StatusBadRequest, err
	}
	window, err := b.window(r.URL.Query().Get("soft"))
	if err != nil {
		return done, http.StatusBadRequest, err
	}
	tags, err := h.tagsOf(ctx, b)
	if err != nil {
		return done, http.StatusBadRequest, err
	}
	done.Tags = len(tags)
	switch done.Deleted, err = h.purge(tagevict.WithReason(ctx, b.reason()), window, tags); {
	case err == nil:
		return done, http.StatusOK, nil
	case refusal.Is(err):
		return done, http.StatusBadRequest, err
	}
	return done, http.StatusServiceUnavailable, err
}

func (h *handler) purge(ctx context.Context, window time.Duration, tags []string) (int, error) {
	if len(tags) == 0 {
		return 0, nil
	}
	// The row has changed whether or not the caller waits for the answer.
	ctx, cancel := context.WithTimeout(purge.WithWait(context.WithoutCancel(ctx)), h.Timeout)
	defer cancel()
	if soft, ok := h.Target.(purge.SoftPurger); ok && window > 0 {
		return soft.SoftPurge(ctx, window, tags...)
	}
	return h.Target.Purge(ctx, tags...)
}

func (h *handler) authorize(header string) error {
	scheme, token, _ := strings.Cut(header, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return errors.New("the header Authorization: Bearer TOKEN is missing")
	}
	// Hashes are compared, which hides the token's length too.
	given, want := sha256.Sum256([]byte(strings.TrimSpace(token))), sha256.Sum256([]byte(h.Token))
	if subtle.ConstantTimeCompare(given[:], want[:]) != 1 {
		return errors.New("the bearer token is wrong")
	}
	return nil
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", tagevict.ErrInvalid, fmt.Sprintf(format, args...))
}
