package cdn

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"time"

	"github.com/tagevict/tagevict"
)

var errUnconfirmed = errors.New("it did not confirm the purge")

// NewFastly returns a Target for the Fastly service of that ID. Responses name
// their tags in Surrogate-Key.
func NewFastly(serviceID string, options Options) (*Target, error) {
	base, err := apiURL("Fastly", "service", serviceID, "https://api.fastly.com", options)
	if err != nil {
		return nil, err
	}
	return newTarget(service{
		name:    "fastly " + serviceID,
		maxTags: 256,
		// Fastly counts each key of a call, and allows 100,000 an hour. The burst and
		// an hour at this rate come to that.
		pace:    pace{unit: tagUnit, perSecond: 25, burst: 10_000},
		forbids: notPrintable,
		request: func(ctx context.Context, window time.Duration, tags []string) (*http.Request, error) {
			header := http.Header{"Fastly-Key": {options.Token}}
			if window > 0 {
				header.Set("Fastly-Soft-Purge", "1")
			}
			return postTags(ctx, base.JoinPath("service", serviceID, "purge"), header, "surrogate_keys", tags)
		},
		check: checkFastly,
	}, options)
}

// checkFastly wants a purge ID for each tag, or the status "ok" for all.
func checkFastly(_ *http.Response, body []byte, tags []string) (int, error) {
	var answer map[string]string
	unconfirmed := func(tag string) bool { return answer[tag] == "" }
	if json.Unmarshal(body, &answer) != nil || answer["status"] != "ok" && slices.ContainsFunc(tags, unconfirmed) {
		return 0, errUnconfirmed
	}
	return 0, nil
}

// NewCloudflare returns a Target for the Cloudflare zone of that ID. Responses
// name their tags in Cache-Tag, where Cloudflare ignores their case.
func NewCloudflare(zoneID string, options Options) (*Target, error) {
	base, err := apiURL("Cloudflare", "zone", zoneID, "https://api.cloudflare.com", options)
	if err != nil {
		return nil, err
	}
	return newTarget(service{
		name:    "cloudflare " + zoneID,
		maxTags: 100,
		pace:    callsPerSecond(5.0 / 60),
		forbids: func(r rune) bool { return notPrintable(r) || r == ',' },
		request: func(ctx context.Context, window time.Duration, tags []string) (*http.Request, error) {
			action := "purge_cache"
			if window > 0 {
				action = "invalidate_cache"
			}
			header := http.Header{"Authorization": {"Bearer " + options.Token}}
			return postTags(ctx, base.JoinPath("client/v4/zones", zoneID, action), header, "tags", tags)
		},
		check: checkCloudflare,
	}, options)
}

func checkCloudflare(_ *http.Response, body []byte, _ []string) (int, error) {
	var answer struct {
		Success bool
		Errors  []json.RawMessage
	}
	if json.Unmarshal(body, &answer) != nil || !answer.Success || len(answer.Errors) > 0 {
		return 0, errUnconfirmed
	}
	return 0, nil
}

var validID = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// apiURL checks what a hosted service needs, and returns the base URL of its API.
func apiURL(vendor, kind, id, endpoint string, options Options) (*url.URL, error) {
	if !validID.MatchString(id) {
		return nil, fmt.Errorf("cdn: %w: a %s %s must be given by its ID, which is 1 to 64 letters and digits", tagevict.ErrInvalid, vendor, kind)
	}
	if options.Token == "" {
		return nil, fmt.Errorf("cdn: %w: %s needs a token", tagevict.ErrInvalid, vendor)
	}
	return parseURL(vendor+"'s endpoint", cmp.Or(options.Endpoint, endpoint))
}

// postTags returns a POST of a JSON object whose one member lists the tags.
func postTags(ctx context.Context, u *url.URL, header http.Header, member string, tags []string) (*http.Request, error) {
	body, err := json.Marshal(map[string][]string{member: tags})
	if err != nil {
		return nil, err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, u.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	r.Header = header
	r.Header.Set("Content-Type", "application/json")
	r.Header.Set("Accept", "application/json")
	return r, nil
}
