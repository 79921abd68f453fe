// Package connect turns a URL and credential files into a Redis client, and
// explains in one line, without the password, why it could not.
package connect

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/textfile"
)

// DefaultURL is the server of a user who names none.
const DefaultURL = "redis://127.0.0.1:" + defaultPort

const (
	defaultPort = "6379"

	// bufferBytes replaces rueidis's 1 MiB for each connection.
	bufferBytes = 32 << 10

	maxCredentialFile = 4 << 20
)

// Options says where a server is and how to log in. Only URL is required.
type Options struct {
	URL          string
	PasswordFile string // takes the place of the URL's password

	SentinelMaster       string // makes the URL's addresses those of Sentinels
	SentinelUser         string
	SentinelPasswordFile string

	TLSCA, TLSCert, TLSKey string // PEM files; any of them turns TLS on

	Timeout time.Duration
}

// Target is a server that has not been contacted yet.
type Target struct {
	option                   rueidis.ClientOption
	unix, useTLS, skipVerify bool
	serverName               string // what certificates must name, if not the host
	loneWord                 bool   // the URL has "word@", which is taken for a password but may be a user
	warnings                 []string
}

// Parse checks the options and reads the files that they name.
func Parse(options Options) (*Target, error) {
	timeout := cmp.Or(options.Timeout, store.DefaultTimeout)
	t := &Target{option: rueidis.ClientOption{
		Dialer:           net.Dialer{Timeout: timeout},
		ConnWriteTimeout: max(2*timeout, 10*time.Second),
		DisableCache:     true,
		// Without it, a lone call reads its own reply and ignores cancellation.
		AlwaysPipelining:    true,
		PipelineMultiplex:   -1,
		ReadBufferEachConn:  bufferBytes,
		WriteBufferEachConn: bufferBytes,
	}}
	if err := t.parseURL(&options); err != nil {
		return nil, fmt.Errorf("the server's URL is not valid: %w", err)
	}
	if err := readPassword(options.PasswordFile, &t.option.Password); err != nil {
		return nil, err
	}
	if err := t.configureTLS(options); err != nil {
		return nil, err
	}
	if err := t.configureSentinel(options); err != nil {
		return nil, err
	}
	if t.unix {
		t.option.DialCtxFn = func(ctx context.Context, address string, dialer *net.Dialer, _ *tls.Config) (net.Conn, error) {
			// A Cluster or a Sentinel behind the socket names TCP addresses.
			if !strings.HasPrefix(address, "/") {
				return dialer.DialContext(ctx, "tcp", address)
			}
			return dialer.DialContext(ctx, "unix", address)
		}
	}
	return t, nil
}

// Warnings says what in the URL has no effect. It has no credentials in it.
func (t *Target) Warnings() []string { return t.warnings }

// String names the server. It has no credentials in it.
func (t *Target) String() string {
	name := strings.Join(t.option.InitAddress, ",")
	if master := t.option.Sentinel.MasterSet; master != "" {
		name = master + " via " + name
	}
	if db := t.option.SelectDB; db != 0 {
		name += fmt.Sprintf(" (database %d)", db)
	}
	return name
}

func (t *Target) configureSentinel(options Options) error {
	sentinel := &t.option.Sentinel
	sentinel.MasterSet = options.SentinelMaster
	if sentinel.MasterSet == "" && options.SentinelUser+options.SentinelPasswordFile+sentinel.Password != "" {
		return errors.New("credentials for Sentinel need --sentinel-master")
	}
	sentinel.Username = options.SentinelUser
	sentinel.Dialer, sentinel.TLSConfig = t.option.Dialer, t.option.TLSConfig
	return readPassword(options.SentinelPasswordFile, &sentinel.Password)
}

func (t *Target) configureTLS(options Options) error {
	if !t.useTLS {
		return nil
	}
	if t.unix {
		return errors.New("TLS does not apply to a unix socket")
	}
	// With no ServerName, each node is checked against the name that it is dialled by.
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: t.serverName, InsecureSkipVerify: t.skipVerify}
	t.option.TLSConfig = config
	if options.TLSCA != "" {
		authorities, err := textfile.ReadFile(options.TLSCA, maxCredentialFile)
		if err != nil {
			return fmt.Errorf("read the TLS CA: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(authorities) {
			return fmt.Errorf("read the TLS CA: %s holds no PEM certificate", options.TLSCA)
		}
	}
	if options.TLSCert == "" {
		if options.TLSKey != "" {
			return errors.New("--tls-key needs --tls-cert")
		}
		return nil
	}
	cert, certErr := textfile.ReadFile(options.TLSCert, maxCredentialFile)
	key, keyErr := textfile.ReadFile(cmp.Or(options.TLSKey, options.TLSCert), maxCredentialFile)
	certificate, err := tls.X509KeyPair(cert, key)
	if err = cmp.Or(certErr, keyErr, err); err != nil {
		return fmt.Errorf("read the TLS client certificate: %w", err)
	}
	config.Certificates = []tls.Certificate{certificate}
	return nil
}

// readPassword leaves password alone if no file is named. Spaces belong to a
// password; line ends and blank lines do not.
func readPassword(path string, password *string) error {
	if path == "" {
		return nil
	}
	text, err := textfile.ReadFile(path, maxCredentialFile)
	if err != nil {
		return fmt.Errorf("read the password: %w", err)
	}
	if bytes.IndexByte(text, 0) >= 0 {
		return fmt.Errorf("read the password: %s has a NUL byte; save it as UTF-8", path)
	}
	lines := bytes.FieldsFunc(text, func(r rune) bool { return r == '\r' || r == '\n' })
	lines = slices.DeleteFunc(lines, func(line []byte) bool { return len(bytes.TrimSpace(line)) == 0 })
	if len(lines) != 1 {
		return fmt.Errorf("read the password: %s must hold exactly one line", path)
	}
	*password = string(lines[0])
	return nil
}
