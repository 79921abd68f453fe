package limits

import "time"

// MaxSoftWindow is the longest window of a soft purge.
const MaxSoftWindow = 30 * 24 * time.Hour

// SoftWindow checks the window of a soft purge. 0 stands for a hard one.
func SoftWindow(window time.Duration) error {
	if window < 0 || window > MaxSoftWindow {
		return &Error{"window", "from 0 to 30 days", window.String()}
	}
	return nil
}
