package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
)

// cdnMock stands in for all three CDNs. It refuses the tag "refused" inside a 200.
type cdnMock struct {
	*httptest.Server
	mu    sync.Mutex
	calls []string
}

func newCDNMock(t *testing.T) *cdnMock {
	m := &cdnMock{}
	m.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		call := []string{r.Method, r.URL.Path, string(body)}
		for _, name := range []string{"Xkey", "Fastly-Key", "Fastly-Soft-Purge", "Authorization"} {
			call = append(call, r.Header.Get(name))
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		m.calls = append(m.calls, strings.Join(strings.Fields(strings.Join(call, " ")), " "))
		switch {
		case strings.Contains(string(body), "refused"):
			_, _ = io.WriteString(w, `{"success":false,"errors":[{"message":"no such zone"}]}`)
		case r.Method == "PURGE":
			_, _ = io.WriteString(w, "200 Invalidated 0 objects")
		case strings.HasPrefix(r.URL.Path, "/service/"):
			_, _ = io.WriteString(w, `{"status":"ok"}`)
		default:
			_, _ = io.WriteString(w, `{"success":true}`)
		}
	}))
	t.Cleanup(m.Close)
	return m
}

// run runs tagctl with both APIs aimed at the mock, and more of the environment.
func (m *cdnMock) run(c *cli, environment []string, args ...string) (output string, status int) {
	cmd := c.command(args...)
	cmd.Env = slices.Concat(cmd.Env, environment, []string{"TAGCTL_FASTLY_ENDPOINT=" + m.URL, "TAGCTL_CLOUDFLARE_ENDPOINT=" + m.URL})
	text, _ := cmd.CombinedOutput()
	return string(text), cmd.ProcessState.ExitCode()
}

func (m *cdnMock) want(t *testing.T, calls ...string) {
	t.Helper()
	m.mu.Lock()
	defer m.mu.Unlock()
	if got := slices.Sorted(slices.Values(m.calls)); !slices.Equal(got, calls) {
		t.Errorf("got %q, want %q", got, calls)
	}
}

func cdnCLI(t *testing.T) *cli {
	t.Parallel()
	c := newCLI(t, "redis://"+miniKind.shared(t).Addr)
	c.run("set", "page", "old", "--tag", "a", "--tag", "refused")
	return c
}

func TestPurgeReachesEveryCDN(t *testing.T) {
	c, m, file := cdnCLI(t), newCDNMock(t), filepath.Join(t.TempDir(), "token")
	if err := os.WriteFile(file, []byte("\ufefffrom-file\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	output, status := m.run(c, []string{
		"TAGCTL_CDN=fastly=S, cloudflare=Z varnish=" + m.URL, "FASTLY_API_TOKEN=from-env", "TAGCTL_CLOUDFLARE_TOKEN_FILE=" + file,
	}, "purge", "--soft", "30s", "a", "b")
	if status != statusDone {
		t.Fatal(output)
	}
	m.want(t, `POST /client/v4/zones/Z/invalidate_cache {"tags":["a","b"]} Bearer from-file`,
		`POST /service/S/purge {"surrogate_keys":["a","b"]} from-env 1`, "PURGE / a b")
}

func TestPurgeFailsIfACDNRefuses(t *testing.T) {
	c, m := cdnCLI(t), newCDNMock(t)
	output, status := m.run(c, []string{"TAGCTL_CLOUDFLARE_TOKEN=s3cret"}, "purge", "--cdn", "cloudflare=Z", "refused")
	if status != statusFailed || !strings.Contains(output, "no such zone") || strings.Contains(output, "s3cret") {
		t.Errorf("status %d: %s", status, output)
	}
	c.fails(statusNotFound, []string{"get", "page"})
}

func TestAMistakeAboutACDNPurgesNothing(t *testing.T) {
	c, m := cdnCLI(t), newCDNMock(t)
	for want, args := range map[string][]string{
		"TAGCTL_FASTLY_TOKEN": {"--cdn", "fastly=S", "a"},
		"varnish=URL":         {"--cdn", "akamai=x", "a"},
		"http://":             {"--cdn", "varnish=user:s3cret@host", "a"},
		"only by tag":         {"--cdn", "varnish=" + m.URL, "--all", "--yes"},
	} {
		if output, status := m.run(c, nil, append([]string{"purge"}, args...)...); status != statusUsage || !strings.Contains(output, want) || strings.Contains(output, "s3cret") {
			t.Errorf("%q: status %d: %s", args, status, output)
		}
	}
	c.run("get", "page")
	for _, args := range [][]string{{"purge", "--dry-run", "a"}, {"purge", "--cdn", "none", "a"}} {
		if output, status := m.run(c, []string{"TAGCTL_CDN=varnish=" + m.URL}, args...); status != statusDone {
			t.Errorf("%q: status %d: %s", args, status, output)
		}
	}
	m.want(t)
}

func TestServeAnswersOnceTheCDNIsPurged(t *testing.T) {
	t.Parallel()
	for target, answer := range map[string]string{"tagsets": `"deleted":1`, "manifest": `"tags":1`} {
		t.Run(target, func(t *testing.T) {
			c, m := cdnCLI(t), newCDNMock(t)
			d := startServe(t, c, serveTestToken, "--target", target, "--cdn", "varnish="+m.URL)
			d.expect("/api/hooks/cache", `{"tags":["a"]}`, http.StatusOK, answer)
			m.want(t, "PURGE / a")
		})
	}
}
