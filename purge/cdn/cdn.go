// Package cdn purges Varnish, Fastly and Cloudflare by tag.
//
// A [Target] belongs in a late stage of a purge.Purger, after the caches that the
// CDN is filled from. Responses must carry their tags in the header that the CDN
// reads, which httpcache's ForwardTags sees to.
package cdn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
)

const (
	callTimeout = 30 * time.Second
	maxAnswer   = 1 << 20

	// maxTries bounds the calls for one batch while the service asks for a pause.
	maxTries = 4
)

// Options configures a [Target].
type Options struct {
	// Token is the API token, which Fastly and Cloudflare require. Varnish gets
	// it as a bearer token, for a VCL that checks one.
	Token string

	// Endpoint replaces the base URL of Fastly's or Cloudflare's API, such as
	// "https://api.fastly.com", for a proxy or a test.
	Endpoint string

	// Rate is the most calls a second, after a burst of 25. It replaces the default
	// pace: 100 calls a second for Varnish, 100,000 tags an hour for Fastly, and for
	// Cloudflare 5 calls a minute, the limit of its smallest plan.
	Rate float64

	// Transport makes the calls. Nil means http.DefaultTransport.
	Transport http.RoundTripper

	// Logger hears of tags that are left out. Nil means slog.Default().
	Logger *slog.Logger
}

// service is what differs between CDNs.
type service struct {
	name string // for errors; it holds no credentials

	maxTags, maxBytes int  // of one call; 0 means no limit
	pace              pace // unless Options.Rate is set

	// forbids reports a character that no tag of a cached response can have.
	forbids func(r rune) bool

	// request makes a soft purge if window is positive.
	request func(ctx context.Context, window time.Duration, tags []string) (*http.Request, error)

	// check reads an answer with the status 2xx, which may still be a refusal.
	check func(res *http.Response, body []byte, tags []string) (removed int, err error)
}

// Target purges one CDN. It is a purge.SoftPurger, is safe for concurrent use,
// and needs no closing. Share one, since it paces its own calls.
type Target struct {
	service
	client *http.Client
	pacer  *pacer
	token  string
	logger *slog.Logger
}

func newTarget(s service, options Options) (*Target, error) {
	if !(options.Rate >= 0) { // NaN too
		return nil, fmt.Errorf("cdn: %w", &limits.Error{What: "Rate", Limit: "0 or more", Got: fmt.Sprint(options.Rate)})
	}
	if strings.ContainsFunc(options.Token, notPrintable) {
		return nil, fmt.Errorf("cdn: %w: the token of %s must be printable ASCII without spaces", tagevict.ErrInvalid, s.name)
	}
	if options.Rate > 0 {
		s.pace = callsPerSecond(options.Rate)
	}
	return &Target{
		service: s,
		client: &http.Client{
			Transport: options.Transport, Timeout: callTimeout,
			// A redirect would take the token elsewhere, and turn the purge into a GET.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
		pacer:  newPacer(s.pace),
		token:  options.Token,
		logger: cmp.Or(options.Logger, slog.Default()),
	}, nil
}

func notPrintable(r rune) bool { return r <= ' ' || r > '~' }

// String names the CDN, without credentials.
func (t *Target) String() string { return t.name }

// Purge removes the responses that carry one of the tags, in as many calls as the
// service needs. It returns their number if the service tells it, as only Varnish
// does. After an error some may remain, and the call is safe to repeat. If the pace
// does not allow all the calls before ctx's deadline, it fails without making any.
//
// A tag that the CDN's header cannot hold, such as one with a space, is logged
// and left out: no cached response has it, and the CDN would read it as others.
func (t *Target) Purge(ctx context.Context, tags ...string) (int, error) {
	return t.SoftPurge(ctx, 0, tags...)
}

// SoftPurge is Purge, except that the responses are marked stale. Fastly and
// Cloudflare take no window: how long they serve a stale response depends on its
// headers and their settings. A window of 0 is a hard purge.
func (t *Target) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (removed int, err error) {
	if err := cmp.Or(limits.SoftWindow(window), limits.Tags(tags...)); err != nil {
		return 0, fmt.Errorf("purge %s: %w", t.name, err)
	}
	windowEnd := time.Now().Add(window)
	batches := t.batches(t.usable(ctx, tags))
	if err := t.pacer.checkDeadline(ctx, batches); err != nil {
		return 0, fmt.Errorf("purge %s: %w", t.name, err)
	}
	for _, batch := range batches {
		n, err := t.send(ctx, windowEnd, batch)
		if err != nil {
			return removed, fmt.Errorf("purge %s: %w", t.name, err)
		}
		removed += n
	}
	return removed, nil
}

func (t *Target) usable(ctx context.Context, tags []string) []string {
	tags = limits.Distinct(tags)
	unusable := func(tag string) bool { return strings.ContainsFunc(tag, t.forbids) }
	if i := slices.IndexFunc(tags, unusable); i >= 0 {
		first, before := tags[i], len(tags)
		tags = slices.DeleteFunc(tags, unusable)
		t.logger.WarnContext(ctx, "tagevict: tags that the CDN cannot hold were not sent to it",
			"cdn", t.name, "tags", before-len(tags), "first", limits.Quote(first))
	}
	return tags
}

// batches splits tags into the parts that fit in one call each.
func (t *Target) batches(tags []string) (batches [][]string) {
	bytes := 0
	for _, tag := range tags {
		last := len(batches) - 1
		if bytes += len(tag) + 1; last < 0 || len(batches[last]) == t.maxTags || t.maxBytes > 0 && bytes > t.maxBytes {
			batches, bytes = append(batches, []string{tag}), len(tag)+1
		} else {
			batches[last] = append(batches[last], tag)
		}
	}
	return batches
}

// send purges one batch, and repeats that only when the service asks for a pause.
// Other failures are for the Purger's queue.
func (t *Target) send(ctx context.Context, windowEnd time.Time, tags []string) (int, error) {
	for try := 1; ; try++ {
		if err := t.pacer.wait(ctx, tags); err != nil {
			return 0, err
		}
		res, body, err := t.call(ctx, time.Until(windowEnd), tags) //nolint:bodyclose // call has read and closed it
		if err != nil {
			return 0, err
		}
		if res.StatusCode/100 == 2 {
			removed, err := t.check(res, body, tags)
			if err != nil {
				return 0, fmt.Errorf("%w: %s", err, t.excerpt(res, body))
			}
			return removed, nil
		}
		if !t.pacer.notePause(res) || try == maxTries {
			return 0, fmt.Errorf("it refused: %s", t.excerpt(res, body))
		}
	}
}

func (t *Target) call(ctx context.Context, window time.Duration, tags []string) (*http.Response, []byte, error) {
	r, err := t.request(ctx, window, tags)
	if err != nil {
		return nil, nil, err
	}
	res, err := t.client.Do(r)
	if err != nil {
		return nil, nil, errors.Unwrap(err) // without the URL, which may hold a secret
	}
	defer res.Body.Close()
	body, err := io.ReadAll(io.LimitReader(res.Body, maxAnswer))
	if err != nil {
		return nil, nil, fmt.Errorf("read the answer: %w", err)
	}
	return res, body, nil
}

// excerpt quotes the start of an answer, without the token if that is echoed.
func (t *Target) excerpt(res *http.Response, body []byte) string {
	const most = 300
	text := res.Status
	if !strings.HasPrefix(res.Header.Get("Content-Type"), "text/html") {
		text += " " + string(body)
	}
	if t.token != "" {
		text = strings.ReplaceAll(text, t.token, "***")
	}
	text = strings.Join(strings.Fields(strings.ReplaceAll(text, `"`, "'")), " ")
	return fmt.Sprintf("%q", text[:min(len(text), most)])
}

// parseURL does not quote text in its error, since that may hold a password.
func parseURL(what, text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, fmt.Errorf("cdn: %w: %s must be a URL that starts with http:// or https:// and a host", tagevict.ErrInvalid, what)
	}
	return u, nil
}
