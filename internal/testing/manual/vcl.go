package manual

import (
	"net"
	"strings"
	"testing"
)

// VCL returns the documented configuration of Varnish, for a backend at this
// loopback address.
func VCL(t testing.TB, backend string) string {
	t.Helper()
	vcl := Read(t, "docs/varnish.vcl")
	_, port, err := net.SplitHostPort(backend)
	if err != nil || !strings.Contains(vcl, `"8080"`) {
		t.Fatalf("cannot aim the documented VCL at %q", backend)
	}
	return strings.Replace(vcl, `"8080"`, `"`+port+`"`, 1)
}
