package httpcache

import (
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestATaggedPageThatIsNotStoredIsExplainedOnce(t *testing.T) {
	log := new(logBook)
	s := newSite(t, Options{TTL: noTTL, Logger: slog.New(slog.NewTextHandler(log, nil))}, echoHeaders)
	s.want(missed, "/healthz")
	s.want(missed, with("Surrogate-Key: t", "Cache-Control: private"))
	equal(t, "lines about other pages", log.count("\n"), 0)
	for range 2 {
		s.want(missed, with("Surrogate-Key: t"))
		s.want(missed, with("Surrogate-Key: t", "Cache-Control: public", "Set-Cookie: a=b"))
	}
	equal(t, "lines about the lifetime", log.count("no lifetime"), 1)
	equal(t, "lines about the cookie", log.count("sets a cookie"), 1)
}

func TestUnderATTLARequestWithCredentialsPassesThrough(t *testing.T) {
	s := newSite(t, Options{}, sends("x"))
	s.want(stored, "/")
	for _, name := range []string{
		"X-API-Key", "apikey", "api_key", "Proxy-Authorization", "X-Auth-Token", "X-Forwarded-User", "X-Forwarded-Email",
		"X-Auth-Request-Groups", "Remote-User", "X-Webauth-User", "X-Amzn-Oidc-Data", "X-Goog-Iap-Jwt-Assertion",
		"Cf-Access-Client-Secret", "X-Ms-Client-Principal-Id", "Ocp-Apim-Subscription-Key", "X-Consumer-Id",
		"X-Forwarded-Client-Cert", "Ssl-Client-Subject-Dn", "Tailscale-User-Login", "X-Tenant-Id",
	} {
		s.want(bypassed, "/", name+": a")
	}
	s.want(hit, "/", "Sec-Fetch-User: ?1", "X-Forwarded-For: 192.0.2.1", "X-Request-Id: 1", "Keep-Alive: 5", "Traceparent: 0")

	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
	r.TLS = &tls.ConnectionState{PeerCertificates: []*x509.Certificate{{}}}
	s.Config.Handler.ServeHTTP(w, r)
	equal(t, "a client certificate", w.Header().Get("Cache-Status"), bypassed)
}

func TestAResponseToCredentialsIsStoredOnlyIfItIsMeantForSharedCaches(t *testing.T) {
	s := newSite(t, Options{TTL: noTTL}, echoHeaders)
	const key = "X-Api-Key: a"
	s.want(missed, with("Cache-Control: max-age=60"), key)
	s.want(stored, with("Cache-Control: max-age=60", "Vary: X-API-Key"), key)
	s.want(stored, with("Cache-Control: max-age=60, public"), key)
	s.want(stored, with("Cache-Control: s-maxage=60"), key)
}

func TestWhatAProxySaysOfTheURLSelectsThePage(t *testing.T) {
	s := newSite(t, Options{}, sends("x"))
	s.want(stored, "/")
	for _, want := range []string{variantStored, hit} {
		for _, header := range []string{
			"X-Forwarded-Proto: http", "X-Forwarded-Proto: https", "X-Forwarded-Host: a", "X-Forwarded-Prefix: a",
			"Forwarded: for=192.0.2.1;proto=https", "Forwarded: Host=a",
		} {
			s.want(want, "/", header)
		}
	}
	s.want(hit, "/", "Forwarded: for=192.0.2.2; proto=https")
}

func TestNoStoredPageIsSentUnderOuterMiddlewaresNonce(t *testing.T) {
	const policy = "Content-Security-Policy: script-src 'nonce-a'"
	s := newSite(t, Options{}, sends("x"), func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			addLines(w.Header(), r.Header["Early"]...)
			late(-1, r.Header["Late"]...)(next).ServeHTTP(w, r)
		})
	})
	s.want(missed, "/", "Early: "+policy)
	s.want(missed, "/", "Late: "+policy)
	s.want(stored, "/")
	s.want(missed, "/", "Early: "+policy)
}

func TestOuterMiddlewareSeesTheRouteAfterAMiss(t *testing.T) {
	mux, routes := http.NewServeMux(), make(chan string, 1)
	mux.HandleFunc("/books/{id}", sends("x"))
	s := newSite(t, Options{NormalizeQuery: true, ForwardTags: XKey}, mux.ServeHTTP, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			next.ServeHTTP(w, r)
			routes <- r.Pattern
		})
	})
	for _, method := range []string{"HEAD", "GET", "POST"} {
		s.do(s.request(t.Context(), method+" /books/1"))
		equal(t, method, <-routes, "/books/{id}")
	}
}
