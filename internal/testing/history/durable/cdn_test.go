package durable

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// never is the failure of a CDN that hangs.
const never = -1

// cdn is a cache in front of Redis that is purged over HTTP.
type cdn struct {
	url     string
	failure atomic.Int32 // unless it is 0, the status of purges, which then do nothing

	mu    sync.Mutex
	pages map[string]*atomic.Pointer[int64] // by tag; a fill that a purge overtakes goes to a page that has left
}

func newCDN(t *testing.T) *cdn {
	c := &cdn{pages: map[string]*atomic.Pointer[int64]{}}
	server := httptest.NewServer(c)
	t.Cleanup(server.Close)
	c.url = server.URL
	return c
}

// inFrontOf returns origin as the CDN serves it.
func (c *cdn) inFrontOf(origin func() (int64, error), tag string) func() (int64, error) {
	return func() (int64, error) {
		c.mu.Lock()
		if c.pages[tag] == nil {
			c.pages[tag] = new(atomic.Pointer[int64])
		}
		page := c.pages[tag]
		c.mu.Unlock()
		if version := page.Load(); version != nil {
			return *version, nil
		}
		version, err := origin()
		if err == nil {
			page.Store(&version)
		}
		return version, err
	}
}

// ServeHTTP purges the tags in the body, or everything for "*".
func (c *cdn) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	if status := c.failure.Load(); status == never {
		<-r.Context().Done()
		return
	} else if status != 0 {
		w.WriteHeader(int(status))
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for tag := range strings.FieldsSeq(string(body)) {
		if delete(c.pages, tag); tag == "*" {
			clear(c.pages)
		}
	}
}

// cdnTarget purges the cdn that has this URL.
type cdnTarget string

func (url cdnTarget) Clear(ctx context.Context) (int, error) { return url.Purge(ctx, "*") }

func (url cdnTarget) Purge(ctx context.Context, tags ...string) (int, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, string(url), strings.NewReader(strings.Join(tags, " ")))
	if err != nil {
		return 0, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, err
	}
	if err = response.Body.Close(); response.StatusCode != http.StatusOK {
		err = errors.New(response.Status)
	}
	return 0, err
}
