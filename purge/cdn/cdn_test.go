package cdn

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/purge"
)

var _ purge.SoftPurger = (*Target)(nil)

const (
	token     = "s3cret-token"
	confirmed = "<title>200 Invalidated 1 objects</title>"
	burst     = 25 // calls
)

// api stands in for the three services, as their documentation describes them.
type api struct {
	*http.ServeMux
	hard, soft []string
	calls      int
}

func newAPI() *api {
	a := &api{ServeMux: http.NewServeMux()}
	take := func(soft bool, tags []string) {
		if a.calls++; soft {
			a.soft = append(a.soft, tags...)
		} else {
			a.hard = append(a.hard, tags...)
		}
	}
	read := func(r *http.Request, member string) []string {
		var body map[string][]string
		if r.Header.Get("Content-Type") != "application/json" || json.NewDecoder(r.Body).Decode(&body) != nil {
			return nil
		}
		return body[member]
	}
	a.HandleFunc("POST /service/ID/purge", func(w http.ResponseWriter, r *http.Request) {
		tags := read(r, "surrogate_keys")
		if r.Header.Get("Fastly-Key") != token || len(tags) == 0 || len(tags) > 256 {
			http.Error(w, `{"msg":"Bad request"}`, http.StatusBadRequest)
			return
		}
		take(r.Header.Get("Fastly-Soft-Purge") == "1", tags)
		ids := map[string]string{}
		for _, tag := range tags {
			ids[tag] = "108-1391560174-974124"
		}
		_ = json.NewEncoder(w).Encode(ids)
	})
	for action, soft := range map[string]bool{"purge_cache": false, "invalidate_cache": true} {
		a.HandleFunc("POST /client/v4/zones/ID/"+action, func(w http.ResponseWriter, r *http.Request) {
			tags := read(r, "tags")
			if r.Header.Get("Authorization") != "Bearer "+token || len(tags) == 0 || len(tags) > 100 {
				http.Error(w, `{"success":false}`, http.StatusBadRequest)
				return
			}
			take(soft, tags)
			_, _ = io.WriteString(w, `{"success":true,"errors":[],"messages":[],"result":{"id":"ID"}}`)
		})
	}
	a.HandleFunc("PURGE /", func(w http.ResponseWriter, r *http.Request) {
		if len(r.Header.Get("Xkey")) > 8000 {
			w.WriteHeader(http.StatusBadRequest)
			return
		}
		take(r.Header.Get("Xkey-Soft") != "", strings.Fields(r.Header.Get("Xkey")))
		_, _ = io.WriteString(w, confirmed)
	})
	return a
}

// inProcess answers without a network, so that it works on a fake clock.
type inProcess http.HandlerFunc

func (h inProcess) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	h(w, r)
	return w.Result(), nil
}

func open(t *testing.T, kind string, options Options) *Target {
	t.Helper()
	options.Token = token
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	create, id := map[string]func(string, Options) (*Target, error){"varnish": NewVarnish, "fastly": NewFastly, "cloudflare": NewCloudflare}[kind], "ID"
	if kind == "varnish" {
		id = options.Endpoint
	}
	target, err := create(id, options)
	if err != nil {
		t.Fatal(err)
	}
	return target
}

func serve(t *testing.T, handler http.Handler) Options {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return Options{Endpoint: server.URL}
}

func numbered(n int) (tags []string) {
	for i := range n {
		tags = append(tags, fmt.Sprintf("product:%05d", i))
	}
	return tags
}

func TestTagsAreBatchedToEachServicesLimit(t *testing.T) {
	t.Parallel()
	for kind, calls := range map[string]int{"varnish": 2, "fastly": 4, "cloudflare": 10} {
		a, tags := newAPI(), numbered(1000)
		target := open(t, kind, serve(t, a))
		if _, err := target.Purge(t.Context(), append(tags, tags[0])...); err != nil || a.calls != calls || !slices.Equal(a.hard, tags) {
			t.Errorf("%s: %d tags in %d calls, %v; want 1000 in %d", kind, len(a.hard), a.calls, err, calls)
		}
		if _, err := target.SoftPurge(t.Context(), 30*time.Second, "x"); err != nil || !slices.Equal(a.soft, []string{"x"}) {
			t.Errorf("%s: purged %q softly, %v", kind, a.soft, err)
		}
	}
}

func TestATagThatTheCDNWouldReadAsOthersIsLoggedAndLeftOut(t *testing.T) {
	t.Parallel()
	for kind, want := range map[string][]string{"varnish": {"café", `q"<`}, "fastly": {"a,b", `q"<`}, "cloudflare": {`q"<`}} {
		a, log := newAPI(), new(strings.Builder)
		options := serve(t, a)
		options.Logger = slog.New(slog.NewTextHandler(log, nil))
		_, err := open(t, kind, options).Purge(t.Context(), "a b", "a,b", "a\r\nX: y", "café", `q"<`)
		if err != nil || !slices.Equal(a.hard, want) || !strings.Contains(log.String(), "cannot hold") {
			t.Errorf("%s: purged %q, %v, and logged %q", kind, a.hard, err, log)
		}
	}
}

func TestEveryRefusalFailsAndNoneShowsTheToken(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		kind               string
		status             int
		header, body, want string
	}{
		{"cloudflare", 200, "", `{"success":false,"errors":[{"code":1134,"message":"Unable to purge"}]}`, "Unable to purge"},
		{"cloudflare", 200, "", `{"success":true,"errors":[{"code":1}]}`, "did not confirm"},
		{"cloudflare", 200, "", `{"success":false}`, "did not confirm"},
		{"cloudflare", 200, "", `<html>`, "did not confirm"},
		{"fastly", 200, "", `{"a":"1"}`, "did not confirm"},
		{"fastly", 200, "", `{"status":"error","msg":"no"}`, "did not confirm"},
		{"fastly", 401, "", `{"msg":"bad key ` + token + "\x1b[2J\"}", `bad key ***\x1b`},
		{"fastly", 302, "Location: /elsewhere", "", "302"},
		{"varnish", 403, "Retry-After: 5", "", "403"},
		{"varnish", 200, "", "home", "'200 Invalidated N objects', as tagevict's docs/varnish.vcl"},
		{"varnish", 204, "", "", "docs/varnish.vcl"},
	} {
		calls := 0
		_, err := open(t, c.kind, serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			calls++
			if name, value, ok := strings.Cut(c.header, ": "); ok {
				w.Header().Set(name, value)
			}
			w.WriteHeader(c.status)
			_, _ = io.WriteString(w, c.body)
		}))).Purge(t.Context(), "a", "b")
		// ErrInvalid would make a Purger give the tags up.
		if err == nil || !strings.Contains(err.Error(), c.want) || errors.Is(err, tagevict.ErrInvalid) || calls != 1 {
			t.Errorf("%s %d %s: got %v after %d calls, want %q", c.kind, c.status, c.body, err, calls, c.want)
		}
	}
}

func TestCallsArePaced(t *testing.T) {
	t.Parallel()
	for perSecond, want := range map[float64]time.Duration{0: time.Minute, 5: time.Second} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			target := open(t, "cloudflare", Options{Endpoint: "http://cdn.invalid", Rate: perSecond, Transport: inProcess(newAPI().ServeHTTP)})
			_, err := target.Purge(t.Context(), numbered(100*(burst+5))...)
			if took := time.Since(start).Round(time.Millisecond); err != nil || took != want {
				t.Errorf("Rate %v: took %v, %v; want %v", perSecond, took, err, want)
			}
		})
	}
}

func TestFastlyGetsNoMoreThanItsHourlyTags(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		start, a := time.Now(), newAPI()
		target := open(t, "fastly", Options{Endpoint: "http://cdn.invalid", Transport: inProcess(a.ServeHTTP)})
		hurried, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if _, err := target.Purge(hurried, numbered(20_000)...); err == nil || !strings.Contains(err.Error(), "20000 tags") || a.calls > 0 {
			t.Errorf("a purge that could not end in time got %v after %d calls", err, a.calls)
		}
		_, err := target.Purge(t.Context(), numbered(100_000)...)
		if took := time.Since(start).Round(time.Second); err != nil || took != time.Hour {
			t.Errorf("took %v, %v; want an hour", took, err)
		}
	})
}

func TestRetryAfterHoldsBackEveryCall(t *testing.T) {
	t.Parallel()
	// A bubble's clock starts at the beginning of 2000.
	for header, want := range map[string]time.Duration{"7": 7 * time.Second, "Sat, 01 Jan 2000 00:00:09 GMT": 9 * time.Second, "": defaultPause} {
		synctest.Test(t, func(t *testing.T) {
			a, start, refusals := newAPI(), time.Now(), 0
			target := open(t, "fastly", Options{Endpoint: "http://cdn.invalid", Transport: inProcess(func(w http.ResponseWriter, r *http.Request) {
				if time.Since(start) >= want {
					a.ServeHTTP(w, r)
					return
				}
				refusals++
				w.Header().Set("Retry-After", header)
				w.WriteHeader(http.StatusTooManyRequests)
			})})
			hurried, cancel := context.WithTimeout(t.Context(), want/2)
			defer cancel()
			if _, err := target.Purge(hurried, "x"); err == nil || time.Since(start) > 0 {
				t.Errorf("%q: a call that cannot wait got %v after %v", header, err, time.Since(start))
			}
			if _, err := target.Purge(t.Context(), "x"); err != nil || refusals != 1 || time.Since(start) != want {
				t.Errorf("%q: got %v after %v and %d refusals", header, err, time.Since(start), refusals)
			}
		})
	}
}

func TestBadSettingsAreRefusedWithoutShowingSecrets(t *testing.T) {
	t.Parallel()
	errOf := func(_ *Target, err error) error { return err }
	for want, err := range map[string]error{
		"http://":       errOf(NewVarnish("user:"+token+"@host:6081", Options{})),
		"needs a token": errOf(NewFastly("ID", Options{})),
		"by its ID":     errOf(NewCloudflare("example.com", Options{Token: token})),
		"printable":     errOf(NewFastly("ID", Options{Token: token + "\n"})),
		"Rate":          errOf(NewFastly("ID", Options{Token: token, Rate: -1})),
	} {
		if !errors.Is(err, tagevict.ErrInvalid) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), token) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestACallThatWaitsForItsTurnHeedsAPauseThatBeginsMeanwhile(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		target := open(t, "varnish", Options{Endpoint: "http://cdn.invalid", Rate: 1, Transport: inProcess(func(w http.ResponseWriter, _ *http.Request) {
			if since := time.Since(start); since == time.Second {
				w.Header().Set("Retry-After", "9")
				w.WriteHeader(http.StatusTooManyRequests)
			} else if since > time.Second && since < 10*time.Second {
				t.Errorf("a call came after %v, during the pause", since)
			}
			_, _ = io.WriteString(w, confirmed)
		})})
		var wg sync.WaitGroup
		for range burst + 3 {
			wg.Go(func() {
				if _, err := target.Purge(t.Context(), "x"); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
	})
}

func TestAPurgerThatIsHeldBackByTheRateSendsNoTagTwice(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		a, tags := newAPI(), numbered(5000) // the burst, and five minutes more
		target := open(t, "cloudflare", Options{Endpoint: "http://cdn.invalid", Transport: inProcess(a.ServeHTTP)})
		p, err := purge.New(purge.Options{Stages: []purge.Stage{{{Target: target}}}, Logger: slog.New(slog.DiscardHandler)})
		if err != nil {
			t.Fatal(err)
		}
		if _, err := p.Purge(t.Context(), tags...); !errors.Is(err, purge.ErrQueued) {
			t.Errorf("got %v", err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		if _, err := p.Close(ctx); err != nil || len(a.hard) != len(tags) {
			t.Errorf("sent %d tags in %d calls, %v; want each of %d once", len(a.hard), a.calls, err, len(tags))
		}
	})
}

func TestACallThatHadToWaitGetsWhatIsLeftOfTheWindow(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var windows []string
		target := open(t, "varnish", Options{Endpoint: "http://cdn.invalid", Transport: inProcess(func(w http.ResponseWriter, r *http.Request) {
			if windows = append(windows, r.Header.Get("Xkey-Soft")); len(windows) < 3 {
				w.Header().Set("Retry-After", "20")
				w.WriteHeader(http.StatusTooManyRequests)
			}
			_, _ = io.WriteString(w, confirmed)
		})})
		if _, err := target.SoftPurge(t.Context(), 30*time.Second, "x"); err != nil || !slices.Equal(windows, []string{"30", "10", ""}) {
			t.Errorf("got the windows %q, %v", windows, err)
		}
	})
}
