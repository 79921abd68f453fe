package connect

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"syscall"

	"github.com/redis/rueidis"
)

// explain does not wrap err, since a server's reply can quote the password.
func (t *Target) explain(err error) error {
	return fmt.Errorf("cannot connect to %s: %s", t, t.reason(err))
}

func denied(err error) bool {
	word, _, _ := strings.Cut(err.Error(), " ")
	return word == "WRONGPASS" || word == "NOAUTH" || word == "NOPERM"
}

func padded(password string) bool { return strings.TrimSpace(password) != password }

func (t *Target) reason(err error) string {
	var (
		text      = err.Error()
		secure    = t.option.TLSConfig != nil
		sentinel  = t.option.Sentinel.MasterSet != ""
		dns       *net.DNSError
		op        *net.OpError
		record    tls.RecordHeaderError
		authority x509.UnknownAuthorityError
		verify    *tls.CertificateVerificationError
	)
	whose := ""
	if sentinel {
		whose = " (the Sentinels take --sentinel-user and --sentinel-password-file, the primary takes the URL's or --password-file)"
	}
	switch {
	case strings.HasPrefix(text, "WRONGPASS") && (padded(t.option.Password) || padded(t.option.Sentinel.Password)):
		return "wrong user name or password; the white space around the password is taken as part of it" + whose
	case strings.HasPrefix(text, "WRONGPASS"):
		return "wrong user name or password" + whose
	case strings.HasPrefix(text, "NOAUTH") && sentinel:
		return "a password is required" + whose
	case strings.HasPrefix(text, "NOAUTH"):
		return "a password is required; put it in the URL or in --password-file"
	case sentinel && rueidis.IsRedisNil(err), strings.Contains(text, "No such master"):
		return "the Sentinels know no primary of that name"
	case errors.As(err, &dns):
		return "cannot resolve the host name: " + dns.Err
	case errors.As(err, &authority):
		return "its TLS certificate is signed by an unknown authority; name the CA with --tls-ca"
	case errors.As(err, &verify):
		return "its TLS certificate is not accepted: " + strings.TrimPrefix(verify.Err.Error(), "x509: ")
	case errors.As(err, &record):
		return "it does not speak TLS; use redis:// in place of rediss://"
	case errors.As(err, &op) && op.Op == "remote error":
		return fmt.Sprintf("it refused the TLS handshake (%v); check --tls-cert and --tls-key", op.Err)
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded):
		reason := fmt.Sprint("no answer within ", t.option.Dialer.Timeout)
		if secure {
			reason += "; if it does not speak TLS, use redis:// and no --tls flag"
		}
		return reason
	case errors.As(err, &op) && op.Op == "dial":
		return t.dialReason(op)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		if secure {
			return "it closed the connection; it may want a TLS client certificate (--tls-cert and --tls-key)"
		}
		return "it closed the connection; if it expects TLS, use rediss://"
	case strings.Contains(text, "unknown message type"):
		return "it does not answer as Redis does; check the port, and use rediss:// if it expects TLS"
	}
	// A server quotes the arguments of a command that it does not know.
	text, _, _ = strings.Cut(text, ", with args")
	for _, password := range []string{t.option.Password, t.option.Sentinel.Password} {
		if password != "" {
			text = strings.ReplaceAll(text, password, "***")
		}
	}
	return strings.Join(strings.Fields(text), " ")
}

// dialReason names the address too if it is one that a server led to.
func (t *Target) dialReason(op *net.OpError) string {
	cause := op.Err
	var call *os.SyscallError
	if errors.As(cause, &call) {
		cause = call.Err
	}
	if op.Addr != nil && op.Addr.String() != t.String() && t.option.Sentinel.MasterSet != "" {
		return fmt.Sprintf("%v: %v", op.Addr, cause)
	}
	return cause.Error()
}
