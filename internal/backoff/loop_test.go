package backoff

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestLoopPausesLongerUntilASessionWorks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sessions := []struct {
			connects bool
			err      string
			pause    time.Duration // the longest that may follow
		}{
			{err: "first outage", pause: time.Second},
			{err: "still down", pause: 2 * time.Second},
			{err: "still down", pause: 4 * time.Second},
			{connects: true, err: "second outage", pause: time.Second},
			{err: "still down", pause: 2 * time.Second},
			{},
			{err: "third outage", pause: time.Second},
			{connects: true, err: "closing"},
		}
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var starts []time.Time
		var outages []string
		Loop(ctx, Policy{First: time.Second, Max: time.Minute}, func(connected func()) error {
			s := sessions[len(starts)]
			if starts = append(starts, time.Now()); len(starts) == len(sessions) {
				cancel()
			}
			if s.connects {
				connected()
			}
			if s.err == "" {
				return nil
			}
			return errors.New(s.err)
		}, func(err error) { outages = append(outages, err.Error()) })

		starts = append(starts, time.Now())
		for i, s := range sessions {
			if pause := starts[i+1].Sub(starts[i]); pause < s.pause/2 || pause > s.pause {
				t.Errorf("session %d was followed by a pause of %v, want half to all of %v", i, pause, s.pause)
			}
		}
		if want := []string{"first outage", "second outage", "third outage"}; !slices.Equal(outages, want) {
			t.Errorf("reported %q, want %q", outages, want)
		}
	})
}
