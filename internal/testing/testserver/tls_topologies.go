package testserver

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/rueidis"
)

// certify makes an authority and a certificate for one name, which is "localhost"
// or "127.0.0.1". It returns a Secured without a server, what a client trusts, and
// the servers' settings. The servers ask for no client certificate.
func certify(t testing.TB, name string) (*Secured, *tls.Config, []string) {
	t.Helper()
	dir := t.TempDir()
	ca := issue(t, dir, "ca", nil, x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign})
	template := x509.Certificate{DNSNames: []string{name}}
	if ip := net.ParseIP(name); ip != nil {
		template = x509.Certificate{IPAddresses: []net.IP{ip}}
	}
	own := issue(t, dir, "server", ca, template)
	roots := x509.NewCertPool()
	roots.AddCert(ca.Leaf)
	return &Secured{CAFile: ca.certFile}, &tls.Config{RootCAs: roots, ServerName: name, MinVersion: tls.VersionTLS12}, []string{
		"--tls-ca-cert-file", ca.certFile, "--tls-cert-file", own.certFile, "--tls-key-file", own.keyFile, "--tls-auth-clients", "no",
	}
}

// listenTLS opens a TLS port on a running server, and returns it.
func (p *Process) listenTLS(t testing.TB) (port string) {
	t.Helper()
	admin := p.Client(t)
	defer admin.Close()
	Eventually(t, "the server listens for TLS", func() bool {
		port = strconv.Itoa(FreePort())
		return admin.Do(t.Context(), admin.B().Arbitrary("CONFIG", "SET", "tls-port", port).Build()).Error() == nil
	})
	return port
}

// TLSCluster starts a Cluster as some hosted services run it: the nodes announce
// IP addresses, and their certificate names only the host in Addr, "localhost".
// The addresses in Nodes stay plain.
func TLSCluster(t testing.TB, args ...string) *Secured {
	t.Helper()
	s, config, settings := certify(t, "localhost")
	s.Server = Cluster(t, append(settings, args...)...)
	ports := make([]string, len(s.Nodes))
	for i, node := range s.Nodes {
		ports[i] = node.listenTLS(t)
		node.Do(t, "CONFIG", "SET", "tls-cluster", "yes", "cluster-announce-tls-port", ports[i])
	}
	for _, port := range ports {
		s.Addr = net.JoinHostPort("localhost", port)
		node := Connect(t, rueidis.ClientOption{InitAddress: []string{s.Addr}, TLSConfig: config, DisableCache: true, ForceSingleClient: true})
		Eventually(t, "the node knows the others' TLS ports", func() bool {
			nodes, _ := Do(t, node, "CLUSTER", "NODES").ToString()
			for _, port := range ports {
				if !strings.Contains(nodes, ":"+port+"@") {
					return false
				}
			}
			return true
		})
		node.Close()
	}
	s.Option.InitAddress, s.Option.TLSConfig = []string{s.Addr}, config
	return s
}

// TLSSentinel starts one primary under a Sentinel, which speaks only TLS and names
// the primary's TLS port. Addr is the Sentinel's, and it wants SentinelPassword.
// Nodes[0].Addr stays plain.
func TLSSentinel(t testing.TB, args ...string) *Secured {
	t.Helper()
	s, config, settings := certify(t, "127.0.0.1")
	s.Server = Redis(t, append(settings, args...)...)
	binary, err := Binary()
	if err != nil {
		t.Fatal(err)
	}
	dir, port := t.TempDir(), strconv.Itoa(FreePort())
	file := filepath.Join(dir, "sentinel.conf")
	writeFile(t, file, fmt.Appendf(nil, "bind 127.0.0.1\nport 0\ntls-port %s\ntls-replication yes\ndir %q\nlogfile log\nrequirepass %s\nsentinel monitor %s 127.0.0.1 %s 1\n",
		port, dir, SentinelPassword, MasterSet, s.Nodes[0].listenTLS(t)))
	cmd := exec.Command(binary, append([]string{file, "--sentinel"}, settings...)...)
	DieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	Eventually(t, "Sentinel is ready", func() bool {
		log, _ := os.ReadFile(filepath.Join(dir, "log"))
		return strings.Contains(string(log), "+monitor")
	})
	s.Addr = net.JoinHostPort("127.0.0.1", port)
	s.Option.InitAddress, s.Option.TLSConfig = []string{s.Addr}, config
	s.Option.Sentinel = rueidis.SentinelOption{MasterSet: MasterSet, Password: SentinelPassword, TLSConfig: config}
	return s
}
