package sqltags

import (
	"context"
	"time"

	"github.com/tagevict/tagevict"
)

// entry is what a query's result goes into.
type entry interface {
	Tag(tags ...string)
	Tags() []string
	Refuse(reason string)
	RequireTTL(reason string)
	HoldOff() time.Duration
}

// entryOf returns the entry that ctx is loading, or nil.
func entryOf(ctx context.Context) entry {
	if fill := tagevict.FillFrom(ctx); fill != nil {
		return skippingFill{fill}
	}
	return nil
}

type skippingFill struct{ *tagevict.Fill }

func (f skippingFill) Refuse(string)          { f.Skip() }
func (f skippingFill) RequireTTL(string)      { f.Skip() }
func (f skippingFill) HoldOff() time.Duration { return 0 }
