package testserver

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

// Secured is a server whose Addr speaks TLS and demands a client certificate.
// Nodes[0].Addr stays plain, for the test's own commands.
type Secured struct {
	*Server

	// CAFile, CertFile and KeyFile are the PEM files that a client needs.
	CAFile, CertFile, KeyFile string
}

// TLS starts a server with certificates from a new authority.
func TLS(t testing.TB, args ...string) *Secured {
	t.Helper()
	dir := t.TempDir()
	ca := issue(t, dir, "ca", nil, x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign})
	own := issue(t, dir, "server", ca, x509.Certificate{
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, DNSNames: []string{"localhost"},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	})
	client := issue(t, dir, "client", ca, x509.Certificate{ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	server := Redis(t, append([]string{
		"--tls-ca-cert-file", ca.certFile, "--tls-cert-file", own.certFile, "--tls-key-file", own.keyFile,
	}, args...)...)

	// The port is opened afterwards, so that losing it to someone else costs
	// only another try.
	admin := server.Client(t)
	defer admin.Close()
	Eventually(t, "the server listens for TLS", func() bool {
		port := strconv.Itoa(FreePort())
		server.Addr = net.JoinHostPort("127.0.0.1", port)
		return admin.Do(t.Context(), admin.B().Arbitrary("CONFIG", "SET", "tls-port", port).Build()).Error() == nil
	})
	roots := x509.NewCertPool()
	roots.AddCert(ca.Leaf)
	server.Option.InitAddress = []string{server.Addr}
	server.Option.TLSConfig = &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{client.Certificate}, MinVersion: tls.VersionTLS12}
	return &Secured{Server: server, CAFile: ca.certFile, CertFile: client.certFile, KeyFile: client.keyFile}
}

type identity struct {
	tls.Certificate
	certFile, keyFile string
}

// issue signs template with ca, or with its own key if ca is nil.
func issue(t testing.TB, dir, name string, ca *identity, template x509.Certificate) *identity {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatalf("issue the %s certificate: %v", name, err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	template.Subject = pkix.Name{CommonName: "tagevict test " + name}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	parent, signer := &template, key
	if ca != nil {
		parent, signer = ca.Leaf, ca.PrivateKey.(*ecdsa.PrivateKey)
	}
	certDER, err := x509.CreateCertificate(rand.Reader, &template, parent, key.Public(), signer)
	check(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)
	id := &identity{certFile: filepath.Join(dir, name+".crt"), keyFile: filepath.Join(dir, name+".key")}
	writeFile(t, id.certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}))
	writeFile(t, id.keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
	id.Certificate, err = tls.LoadX509KeyPair(id.certFile, id.keyFile)
	check(err)
	return id
}

// Unix starts a server whose Addr is the path of a unix socket. Nodes[0].Addr
// stays a TCP address, for the test's own commands.
func Unix(t testing.TB, args ...string) *Server {
	t.Helper()
	// A socket's path may have about a hundred bytes, and t.TempDir is longer.
	dir, err := os.MkdirTemp("", "tagevict-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	path := filepath.Join(dir, "redis.sock")
	server := Redis(t, append([]string{"--unixsocket", path}, args...)...)
	server.Addr, server.Option.InitAddress = path, []string{path}
	server.Option.DialCtxFn = func(ctx context.Context, addr string, dialer *net.Dialer, _ *tls.Config) (net.Conn, error) {
		return dialer.DialContext(ctx, "unix", addr)
	}
	return server
}
