package testserver

import (
	"testing"
	"time"
)

func TestShiftedClockMovesTheServersTime(t *testing.T) {
	t.Parallel()
	node := Redis(t).Nodes[0]
	clock := node.ShiftableClock(t)
	for _, shift := range []time.Duration{0, -time.Hour, 24 * time.Hour} {
		clock.Set(t, shift)
		Eventually(t, "the server's clock is off by "+shift.String(), func() bool {
			reply, err := node.Do(t, "TIME").AsIntSlice()
			return err == nil && time.Until(time.Unix(reply[0], 0)).Round(10*time.Minute) == shift
		})
	}
}
