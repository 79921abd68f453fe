package testserver

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// FreeAddr returns a loopback address with a FreePort.
func FreeAddr() string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(FreePort())) }

// Varnish starts Varnish at addr, with this VCL and its default limits.
func Varnish(t testing.TB, addr, vcl string) {
	t.Helper()
	dir := t.TempDir()
	frontEnd(t, "varnishd", filepath.Join(dir, "test.vcl"), vcl, "Child starts",
		"-F", "-j", "none", "-n", filepath.Join(dir, "work"), "-a", addr, "-T", "none", "-s", "malloc,16m",
		"-p", "thread_pools=1", "-p", "thread_pool_min=10", "-f")
}

// Nginx starts nginx at addr as a proxy for backend, with its default limits.
func Nginx(t testing.TB, addr, backend string) {
	t.Helper()
	dir := t.TempDir()
	config := fmt.Sprintf(`daemon off; master_process off; pid nginx.pid; error_log stderr notice; events {}
http {
	access_log off;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	server { listen %s; location / { proxy_pass http://%s; } }
}`, addr, backend)
	frontEnd(t, "nginx", filepath.Join(dir, "nginx.conf"), config, "event method", "-p", dir, "-e", "stderr", "-c")
}

// frontEnd runs a program, whose last argument is its configuration file, until
// the test ends. It returns once the program's own log has the text ready.
func frontEnd(t testing.TB, program, file, config, ready string, args ...string) {
	t.Helper()
	binary, err := exec.LookPath(program)
	if err != nil {
		if binary, err = exec.LookPath("/usr/sbin/" + program); err != nil {
			Missing(t, program)
		}
	}
	if err := os.WriteFile(file, []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	log, err := os.Create(file + ".log")
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	cmd, exited := exec.Command(binary, append(args, file)...), make(chan struct{})
	cmd.Stdout, cmd.Stderr = log, log
	DieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		<-exited
	})
	Eventually(t, program+" is ready", func() bool {
		select {
		case <-exited:
			text, _ := os.ReadFile(log.Name())
			t.Fatalf("%s exited: %s", program, text)
		default:
		}
		text, _ := os.ReadFile(log.Name())
		return strings.Contains(string(text), ready)
	})
}
