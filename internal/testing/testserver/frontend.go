package testserver

import (
	"fmt"
	"path/filepath"
	"syscall"
	"testing"
)

// Varnish starts Varnish at addr, with this VCL and its default limits.
func Varnish(t testing.TB, addr, vcl string) {
	t.Helper()
	varnish := launch(t, "varnishd", "child starts", func(p *Process) {
		p.args = []string{
			"-F", "-j", "none", "-n", filepath.Join(p.Dir, "work"), "-a", addr, "-T", "none", "-s", "malloc,16m",
			"-p", "thread_pools=1", "-p", "thread_pool_min=10", "-f", writeFile(t, p.Dir, "test.vcl", vcl),
		}
	})
	t.Cleanup(func() {
		_ = varnish.Signal(syscall.SIGTERM) // so that it stops its child
		<-varnish.exited
	})
}

// Nginx starts nginx at addr as a proxy for backend, with its default limits.
func Nginx(t testing.TB, addr, backend string) {
	t.Helper()
	config := fmt.Sprintf(`daemon off; master_process off; pid nginx.pid; error_log stderr notice; events {}
http {
	access_log off;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	server { listen %s; location / { proxy_pass http://%s; } }
}`, addr, backend)
	launch(t, "nginx", "event method", func(p *Process) {
		p.args = []string{"-p", p.Dir, "-e", "stderr", "-c", writeFile(t, p.Dir, "nginx.conf", config)}
	})
}
