package outbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/internal/refusal"
)

// anyTable stands for the table in a clear that is only a precaution, and so is no
// problem where it cannot be made.
const anyTable = ""

// stage is a part of the relay's target that has its own progress: one stage of a
// Purger, or the whole of any other target.
type stage struct {
	number int
	routes purge.Stage
	purger *purge.Purger // of the routes alone, without a queue

	// delay is how long the stage before may go on serving what it has purged.
	delay time.Duration
}

// splitStages returns the target's stages, in order.
func splitStages(options Options) ([]*stage, error) {
	whole := purge.Options{Stages: []purge.Stage{{{Target: options.Target}}}, Timeout: options.Timeout}
	if purger, ok := options.Target.(*purge.Purger); ok {
		whole = purger.Options()
	}
	var stages []*stage
	var delay time.Duration
	for _, routes := range slices.Concat(whole.Stages, whole.Background) {
		if len(routes) == 0 {
			continue
		}
		s := &stage{number: len(stages), delay: delay}
		delay = 0
		for i, route := range routes {
			if route.Name == "" {
				route.Name = fmt.Sprintf("%T[%d][%d]", route.Target, s.number, i)
			}
			delay = max(delay, route.Settle)
			s.routes = append(s.routes, purge.Route{Name: route.Name, Target: route.Target})
		}
		var err error
		s.purger, err = purge.New(purge.Options{
			Stages: []purge.Stage{s.routes}, QueueSize: purge.NoQueue, Timeout: whole.Timeout,
			Logger: options.Logger, MeterProvider: whole.MeterProvider, TracerProvider: whole.TracerProvider,
		})
		if err != nil {
			return nil, err
		}
		stages = append(stages, s)
	}
	return stages, nil
}

// targetName tells one relay's target from another's: by its routes' names, and by
// the String methods with which stores and CDNs say what they purge.
func targetName(name string, stages []*stage) string {
	var parts []string
	for _, s := range stages {
		var names []string
		for _, route := range s.routes {
			if target, ok := route.Target.(fmt.Stringer); ok {
				route.Name += " (" + target.String() + ")"
			}
			names = append(names, route.Name)
		}
		parts = append(parts, strings.Join(names, ", "))
	}
	return storable(strings.TrimPrefix(name+": "+strings.Join(parts, ", then "), ": "))
}

// refused is a purge that can never be made.
type refused struct {
	text  string // a tag, or the table that called for a clear
	cause error
}

// purge returns a nil error only if every tag was either purged or refused.
func (r *Relay) purge(ctx context.Context, s *stage, tags []string) (rejected []refused, err error) {
	ctx, cancel := context.WithTimeout(tagevict.WithReason(ctx, reason), r.options.Timeout)
	defer cancel()
	ctx, span := r.telemetry.Start(ctx, "tagevict.outbox.purge")
	defer func() { span.End(err) }()
	err = refusal.Bisect(tags, func(tags []string) error {
		if err := limits.Tags(tags...); err != nil {
			return err
		}
		_, err := s.purger.Purge(ctx, tags...)
		return err
	}, func(tag string, cause error) { rejected = append(rejected, refused{tag, cause}) })
	if err != nil {
		return nil, fmt.Errorf("purge the outbox's tags: %w", err)
	}
	return rejected, nil
}

// clear empties the stage, since some tags of the tables are no longer known. It
// returns the tables as refused if a route cannot be cleared.
func (r *Relay) clear(ctx context.Context, s *stage, tables []string) (rejected []refused, err error) {
	r.options.Logger.InfoContext(ctx, "tagevict: clearing after changes that the outbox did not see", "stage", s.number, "tables", tables)
	if _, err := s.purger.Clear(tagevict.WithReason(ctx, reason)); err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return nil, fmt.Errorf("clear the outbox's target: %w", err)
	}
	if names := unclearable(s.routes); len(names) > 0 {
		cause := fmt.Errorf("%s cannot be cleared", strings.Join(names, ", "))
		for _, table := range tables {
			if table != anyTable {
				rejected = append(rejected, refused{table, cause})
			}
		}
	}
	return rejected, nil
}

// unclearable names the routes that have no Clear, within Purgers too.
func unclearable(routes purge.Stage) (names []string) {
	for _, route := range routes {
		_, clears := route.Target.(purge.Clearer)
		if inner, ok := route.Target.(*purge.Purger); ok {
			options := inner.Options()
			clears = len(unclearable(slices.Concat(slices.Concat(options.Stages, options.Background)...))) == 0
		}
		if !clears {
			names = append(names, route.Name)
		}
	}
	return names
}
