package limits

import "time"

// CapTTL returns the shorter of ttl, which may be NoExpiry, and most. A most that
// is not positive caps nothing.
func CapTTL(ttl, most time.Duration) time.Duration {
	if most > 0 && (ttl == NoExpiry || most < ttl) {
		return most
	}
	return ttl
}
