package connect

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"

	"github.com/redis/rueidis"
)

// explain does not wrap err, since a server's reply can quote the password.
func (t *Target) explain(err error) error {
	// A server quotes the arguments of a command that it does not know.
	text, _, _ := strings.Cut(err.Error(), ", with args")
	for _, password := range []string{t.option.Password, t.option.Sentinel.Password} {
		if password != "" {
			text = strings.ReplaceAll(text, password, "***")
		}
	}
	text = strings.Join(strings.Fields(text), " ")
	switch {
	case strings.HasPrefix(text, "NOAUTH"):
		text = "a password is required"
	case rueidis.IsRedisNil(err) && t.option.Sentinel.MasterSet != "":
		text = "the Sentinels know no primary of that name"
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded):
		text = fmt.Sprint("no answer within ", t.option.Dialer.Timeout, tlsHint)
	case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		text = "it closed the connection" + tlsHint
	}
	return fmt.Errorf("cannot connect to %s: %s", t, text)
}

// tlsHint is for the faults in which a server that differs about TLS gives no reason.
const tlsHint = "; check whether it expects TLS (rediss://) or a client certificate (--tls-cert)"

func denied(err error) bool {
	word, _, _ := strings.Cut(err.Error(), " ")
	return word == "WRONGPASS" || word == "NOAUTH" || word == "NOPERM"
}
