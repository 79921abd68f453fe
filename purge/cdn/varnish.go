package cdn

import (
	"context"
	"errors"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// NewVarnish returns a Target for the one Varnish server at rawURL. It sends PURGE
// with the tags in an xkey header and, for a soft purge, the window's seconds in
// xkey-soft. The server needs the xkey module, and must confirm each purge as
// docs/varnish.vcl does.
func NewVarnish(rawURL string, options Options) (*Target, error) {
	u, err := parseURL("Varnish's address", rawURL)
	if err != nil {
		return nil, err
	}
	return newTarget(service{
		name:     "varnish " + u.Host,
		maxBytes: 7000, // a request's header line may have 8 KiB by default
		pace:     callsPerSecond(100),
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

// confirmation is in the status line of the documented VCL's answer, and in its body,
// where it outlasts a proxy or HTTP/2.
var confirmation = regexp.MustCompile(`200 Invalidated (\d+) objects`)

// checkVarnish takes no bare 200 for a purge: Varnish passes a method that its VCL
// does not know to the application, and many handlers answer any method with 200.
func checkVarnish(res *http.Response, body []byte, _ []string) (removed int, err error) {
	match := confirmation.FindStringSubmatch(res.Status + "\n" + string(body))
	if match == nil {
		return 0, errors.New("the VCL must handle PURGE and answer '200 Invalidated N objects', as tagevict's docs/varnish.vcl does; the answer was")
	}
	return strconv.Atoi(match[1])
}
