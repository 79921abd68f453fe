package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/testing/manual"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/cdn"
)

func TestAVarnishWithoutTheVCLFailsAPurge(t *testing.T) {
	t.Parallel()
	home := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})) // answers any method
	defer home.Close()
	addr := testserver.FreeAddr()
	testserver.Varnish(t, addr, fmt.Sprintf("vcl 4.1;\nbackend default { .host = %q; }\n", home.Listener.Addr()))
	varnish, err := cdn.NewVarnish("http://"+addr, cdn.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := varnish.Purge(t.Context(), "product:1"); err == nil || !strings.Contains(err.Error(), "docs/varnish.vcl") {
		t.Errorf("got %v", err)
	}
}

func TestAPriceChangeReachesAClientBehindVarnish(t *testing.T) {
	t.Parallel()
	addr := testserver.FreeAddr()
	direct := start(t, "-varnish", "http://"+addr)
	testserver.Varnish(t, addr, manual.VCL(t, strings.TrimPrefix(direct.url, "http://")))
	client := direct
	client.url = "http://" + addr

	// Varnish repeats the Cache-Status of the shop's miss for as long as it has the page.
	kept := func(path string) bool { return !client.do(path, "").hit }
	for _, path := range []string{"/", "/products/1", "/products/2", "/products/3"} {
		if client.do(path, ""); !kept(path) {
			t.Fatalf("Varnish does not keep %s", path)
		}
	}
	client.do("/products/1/price", "cents=1999")
	for _, path := range []string{"/", "/products/1"} {
		testserver.Eventually(t, path+" has the new price", func() bool { return strings.Contains(client.do(path, "").body, "19.99") })
	}
	if !kept("/products/2") {
		t.Error("another product's page was purged")
	}

	varnish, err := cdn.NewVarnish(client.url, cdn.Options{})
	if err != nil {
		t.Fatal(err)
	}
	tags := []string{"product:2"}
	for i := range 2000 { // more than one header takes
		tags = append(tags, fmt.Sprint("other:", i))
	}
	if n, err := varnish.SoftPurge(t.Context(), time.Minute, tags...); err != nil || n == 0 || !kept("/products/2") {
		t.Errorf("a soft purge did not leave the old page for one more request: %d, %v", n, err)
	}
	testserver.Eventually(t, "Varnish has fetched the page again", func() bool { return !kept("/products/2") })
	if n, err := varnish.SoftPurge(t.Context(), time.Second, "product:3"); err != nil || n == 0 || kept("/products/3") {
		t.Errorf("a window shorter than Varnish's grace left the old page: %d, %v", n, err)
	}
}
