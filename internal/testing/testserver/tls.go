package testserver

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"
)

// Secured is a server whose Addr speaks TLS, with certificates from a new authority.
// The addresses in Nodes stay plain, for the test's own commands.
type Secured struct {
	*Server

	// CAFile, CertFile and KeyFile are the PEM files that a client needs.
	CAFile, CertFile, KeyFile string

	config   *tls.Config
	settings []string // of its servers
}

// certify returns a Secured without a server. The servers' certificate is for one name,
// which is "localhost" or an IP address.
func certify(t testing.TB, name string, askClients bool) *Secured {
	t.Helper()
	dir := t.TempDir()
	ca := issue(t, dir, "ca", nil, x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign})
	template := x509.Certificate{DNSNames: []string{name}}
	if ip := net.ParseIP(name); ip != nil {
		template = x509.Certificate{IPAddresses: []net.IP{ip}}
	}
	own := issue(t, dir, "server", ca, template)
	s := &Secured{
		CAFile:   ca.certFile,
		config:   &tls.Config{RootCAs: x509.NewCertPool(), ServerName: name, MinVersion: tls.VersionTLS12},
		settings: []string{"--tls-ca-cert-file", ca.certFile, "--tls-cert-file", own.certFile, "--tls-key-file", own.keyFile},
	}
	s.config.RootCAs.AddCert(ca.Leaf)
	if askClients {
		client := issue(t, dir, "client", ca, x509.Certificate{ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
		s.CertFile, s.KeyFile, s.config.Certificates = client.certFile, client.keyFile, []tls.Certificate{client.Certificate}
	} else {
		s.settings = append(s.settings, "--tls-auth-clients", "no")
	}
	return s
}

// at makes addr the address that clients start from.
func (s *Secured) at(addr string) *Secured {
	s.Addr, s.Option.InitAddress, s.Option.TLSConfig = addr, []string{addr}, s.config
	return s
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

// TLS starts a server that demands a client certificate.
func TLS(t testing.TB, args ...string) *Secured {
	t.Helper()
	s := certify(t, host, true)
	s.Server = Redis(t, append(s.settings, args...)...)
	return s.at(net.JoinHostPort(host, s.Nodes[0].listenTLS(t)))
}

// TLSCluster starts a Cluster as some hosted services run it: the nodes announce
// IP addresses, and their certificate names only the host in Addr, "localhost".
func TLSCluster(t testing.TB, args ...string) *Secured {
	t.Helper()
	s := certify(t, "localhost", false)
	s.Server = Cluster(t, append(s.settings, args...)...)
	ports := make([]string, len(s.Nodes))
	for i, node := range s.Nodes {
		ports[i] = node.listenTLS(t)
		node.Do(t, "CONFIG", "SET", "tls-cluster", "yes", "cluster-announce-tls-port", ports[i])
	}
	for _, port := range ports {
		option := s.at(net.JoinHostPort("localhost", port)).Option
		option.ForceSingleClient = true
		node := Connect(t, option)
		Eventually(t, "the node knows the others' TLS ports", func() bool {
			nodes, _ := Do(t, node, "CLUSTER", "NODES").ToString()
			return !slices.ContainsFunc(ports, func(port string) bool { return !strings.Contains(nodes, ":"+port+"@") })
		})
		node.Close()
	}
	return s
}

// TLSSentinel starts one primary under a Sentinel, which speaks only TLS and names
// the primary's TLS port. Addr is the Sentinel's, and it wants SentinelPassword.
func TLSSentinel(t testing.TB, args ...string) *Secured {
	t.Helper()
	s := certify(t, host, false)
	s.Server = Redis(t, append(s.settings, args...)...)
	s.Option.Sentinel = rueidis.SentinelOption{MasterSet: MasterSet, Password: SentinelPassword, TLSConfig: s.config}
	return s.at(launchSentinel(t, s.Nodes[0].listenTLS(t), "tls-port", "tls-replication yes\nrequirepass "+SentinelPassword, s.settings...))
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
	id := &identity{
		certFile: writeFile(t, dir, name+".crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}))),
		keyFile:  writeFile(t, dir, name+".key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))),
	}
	id.Certificate, err = tls.LoadX509KeyPair(id.certFile, id.keyFile)
	check(err)
	return id
}
