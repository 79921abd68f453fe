package cdn

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// NewVarnish returns a Target for the one Varnish server at rawURL. It sends PURGE
// with the tags in an xkey header and, for a soft purge, the window's seconds in
// xkey-soft. The server needs the xkey module, and VCL like that in docs/purging.md.
func NewVarnish(rawURL string, options Options) (*Target, error) {
	u, err := parseURL("Varnish's address", rawURL)
	if err != nil {
		return nil, err
	}
	return newTarget(service{
		name:     "varnish " + u.Host,
		maxBytes: 7000, // a request's header line may have 8 KiB by default
		rate:     100,
		forbids:  func(r rune) bool { return r == ' ' || r == ',' || unicode.IsControl(r) },
		request: func(ctx context.Context, window time.Duration, tags []string) (*http.Request, error) {
			r, err := http.NewRequestWithContext(ctx, "PURGE", rawURL, nil)
			if err != nil {
				return nil, err
			}
			r.Header.Set("Xkey", strings.Join(tags, " "))
			if window > 0 {
				r.Header.Set("Xkey-Soft", strconv.FormatInt(int64(window/time.Second), 10))
			}
			if options.Token != "" {
				r.Header.Set("Authorization", "Bearer "+options.Token)
			}
			return r, nil
		},
		check: checkVarnish,
	}, options)
}

func checkVarnish(res *http.Response, _ []byte, _ []string) (removed int, err error) {
	// Varnish pipes a method that its VCL does not know, and many handlers
	// answer any method with 200.
	if strings.Contains(strings.Join(res.Header.Values("Cache-Status"), ","), "tagevict") {
		return 0, errors.New("the application answered, so the VCL does not handle PURGE")
	}
	_, _ = fmt.Sscanf(res.Status, "200 Invalidated %d", &removed) // another VCL may give no count
	return removed, nil
}
