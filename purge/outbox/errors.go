package outbox

import (
	"errors"
	"fmt"
	"net"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tagevict/tagevict"
)

var (
	// ErrNotInstalled marks a database without the schema that [Install] makes.
	ErrNotInstalled = errors.New("the outbox is not installed")

	// ErrBacklog marks an [Uninstall] that would have lost purges.
	ErrBacklog = errors.New("purges are waiting")

	// ErrOtherTarget marks a relay that does nothing, because one with another
	// target is running on the same outbox.
	ErrOtherTarget = errors.New("a relay with another target is running")
)

// classify makes a database's error match one of this module's.
func classify(err error) error {
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		switch server.Code {
		case "TE001": // the SQL raises the codes that begin with TE
			return fmt.Errorf("%w: %s", tagevict.ErrInvalid, server.Message)
		case "TE002":
			return fmt.Errorf("%w: %s", tagevict.ErrFormat, server.Message)
		case "TE003":
			return fmt.Errorf("%w: %s", tagevict.ErrUnsupported, server.Message)
		case "42501", "28000", "28P01": // a missing right, an unknown role, a wrong password
			return fmt.Errorf("%w: %w", tagevict.ErrDenied, err)
		case "2BP01": // dependent objects, which only the detail names
			return fmt.Errorf("%s: %s", server.Message, server.Detail)
		}
	} else if _, ok := errors.AsType[net.Error](err); ok {
		return fmt.Errorf("%w: %w", tagevict.ErrUnavailable, err)
	}
	return err
}
