package cache

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"
	"unicode/utf8"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/tagevict/tagevict/internal/limits"
)

const (
	defaultLeaseTTL = 5 * time.Second
	minLeaseTTL     = 10 * time.Millisecond
	maxName         = 128
)

// Options is tagevict.Options, which documents the fields and converts to it.
type Options struct {
	Name, Prefix                       string
	TTL, NotFoundTTL                   time.Duration
	Jitter                             float64
	StaleWhileRevalidate, StaleOnError time.Duration
	BackgroundRefresh                  bool
	LeaseTTL                           time.Duration
	MemoryBytes                        int64
	ShareValues, DisableBus            bool
	MaxLoads                           int
	AuditRate                          float64
	Logger                             *slog.Logger
	MeterProvider                      metric.MeterProvider
	TracerProvider                     trace.TracerProvider
}

// complete checks the options and fills in the defaults.
func (o *Options) complete() error {
	o.LeaseTTL = cmp.Or(o.LeaseTTL, defaultLeaseTTL)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	errs := []error{
		checkTTL("TTL", o.TTL),
		checkTTL("NotFoundTTL", o.NotFoundTTL),
		limits.NotNegative("StaleWhileRevalidate", o.StaleWhileRevalidate),
		limits.NotNegative("StaleOnError", o.StaleOnError),
		limits.NotNegative("MemoryBytes", o.MemoryBytes),
		limits.NotNegative("MaxLoads", o.MaxLoads),
	}
	require := func(ok bool, what, limit string, got any) {
		if !ok {
			errs = append(errs, &limits.Error{What: what, Limit: limit, Got: fmt.Sprint(got)})
		}
	}
	require(len(o.Prefix) < limits.MaxKey, "Prefix", fmt.Sprintf("under %d bytes", limits.MaxKey), len(o.Prefix))
	require(len(o.Name) <= maxName && utf8.ValidString(o.Name), "Name", fmt.Sprintf("at most %d bytes of UTF-8", maxName), limits.Quote(o.Name))
	require(o.AuditRate >= 0 && o.AuditRate <= 1, "AuditRate", "from 0 to 1", o.AuditRate)
	require(o.Jitter >= 0 && o.Jitter < 1, "Jitter", "from 0 to below 1", o.Jitter)
	require(o.Jitter == 0 || o.TTL != 0, "TTL", "set if Jitter is", o.TTL)
	require(o.LeaseTTL >= minLeaseTTL, "LeaseTTL", "at least "+minLeaseTTL.String(), o.LeaseTTL)
	return errors.Join(errs...)
}

func checkTTL(what string, ttl time.Duration) error {
	if _, err := limits.TTL(ttl, 0); err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	return nil
}

// grace is how long the store must keep an entry after its expiry.
func (o *Options) grace() time.Duration { return max(o.StaleWhileRevalidate, o.StaleOnError) }
