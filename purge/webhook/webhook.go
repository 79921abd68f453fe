// Package webhook turns HTTP calls from a database into purges.
//
// Its handler takes {"tags":["product:42"]}, and the row-change body that
// PostgreSQL triggers send through pg_net and Supabase:
//
//	{"type":"UPDATE","schema":"public","table":"products","record":{...},"old_record":{...}}
//
// [Rules] say which tags a row stands for.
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
	"github.com/tagevict/tagevict/purge"
)

const (
	maxBody        = 1 << 20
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
	token     [sha256.Size]byte // hashed, so that comparing hides its length too
	target    purge.Target
	rules     ruleSet
	timeout   time.Duration
	logger    *slog.Logger
	telemetry telemetry.Source
	requests  map[int]*telemetry.Counter
}

// New returns the handler. It answers POST on whatever path it is mounted at:
//
//	200  {"tags":N,"deleted":N}, once the purge is done
//	400  the body is wrong, and nothing was purged; or the target refused a tag
//	401  the token is missing or wrong
//	405  the method is not POST
//	413  the body is larger than 1 MiB
//	503  the purge failed or is only queued; repeating the request is safe
//
// Each failure has the body {"error":"its cause"}.
func New(options Options) (http.Handler, error) {
	rules, err := options.Rules.compile()
	if err == nil {
		err = options.check()
	}
	if err != nil {
		return nil, fmt.Errorf("webhook: %w", err)
	}
	h := &handler{
		token: sha256.Sum256([]byte(options.Token)), target: options.Target, rules: rules,
		timeout: cmp.Or(options.Timeout, defaultTimeout), logger: cmp.Or(options.Logger, slog.Default()),
		telemetry: telemetry.New(options.MeterProvider, options.TracerProvider), requests: map[int]*telemetry.Counter{},
	}
	for _, status := range []int{
		http.StatusOK, http.StatusBadRequest, http.StatusUnauthorized, http.StatusMethodNotAllowed,
		http.StatusRequestEntityTooLarge, http.StatusServiceUnavailable,
	} {
		h.requests[status] = h.telemetry.Counter("tagevict.webhook.requests", "Webhook requests, by status.", attribute.Int("status", status))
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
	return limits.NotNegative("Timeout", o.Timeout)
}

type success struct {
	Tags    int `json:"tags"`
	Deleted int `json:"deleted"`
}

type failure struct {
	Error string `json:"error"`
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
		h.logger.WarnContext(ctx, "tagevict: webhook request failed", "status", status, "error", err)
	}
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(failure{err.Error()})
}

func (h *handler) serve(ctx context.Context, w http.ResponseWriter, r *http.Request) (done success, status int, err error) {
	if r.Method != http.MethodPost {
		return done, http.StatusMethodNotAllowed, errors.New("the method must be POST")
	}
	if err := h.authorize(r.Header.Get("Authorization")); err != nil {
		return done, http.StatusUnauthorized, err
	}
	var body []byte
	if r.ContentLength <= maxBody {
		body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	}
	if r.ContentLength > maxBody || errors.As(err, new(*http.MaxBytesError)) {
		return done, http.StatusRequestEntityTooLarge, errors.New("the body is larger than 1 MiB")
	} else if err != nil {
		return done, http.StatusBadRequest, fmt.Errorf("read the body: %w", err)
	}
	tags, err := h.rules.tagsOfBody(body, func(table, template, column string) {
		h.logger.WarnContext(ctx, "tagevict: webhook skipped a tag that is too long for any entry to carry",
			"table", table, "template", template, "column", column, "limit", limits.MaxTag)
	})
	if err != nil {
		return done, http.StatusBadRequest, err
	}
	if done.Tags = len(tags); done.Tags == 0 {
		return done, http.StatusOK, nil
	}

	// The row has changed whether or not the caller waits for the answer.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), h.timeout)
	defer cancel()
	switch done.Deleted, err = h.target.Purge(ctx, tags...); {
	case err == nil:
		return done, http.StatusOK, nil
	case errors.Is(err, tagevict.ErrInvalid) && !errors.Is(err, tagevict.ErrIncomplete):
		return done, http.StatusBadRequest, err
	}
	return done, http.StatusServiceUnavailable, err
}

func (h *handler) authorize(header string) error {
	scheme, token, _ := strings.Cut(header, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return errors.New("the header Authorization: Bearer TOKEN is missing")
	}
	given := sha256.Sum256([]byte(strings.TrimSpace(token)))
	if subtle.ConstantTimeCompare(given[:], h.token[:]) != 1 {
		return errors.New("the bearer token is wrong")
	}
	return nil
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", tagevict.ErrInvalid, fmt.Sprintf(format, args...))
}
