package loadfile

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
)

// Never is how a TTL of tagevict.NoExpiry is written.
const Never = "never"

// ParseTTL reads a Go duration that may start with whole days ("7d", "1d12h"),
// "0" for the default, or Never. A bare number is refused: seconds and
// milliseconds are equally common.
func ParseTTL(text string) (time.Duration, error) {
	ttl, ok := parseTTL(strings.TrimSpace(text))
	if !ok {
		return 0, fmt.Errorf(`a TTL is a positive duration with a unit, such as "90s", "10m" or "7d", or %q; got %s`, Never, limits.Quote(text))
	}
	return ttl, nil
}

func parseTTL(text string) (ttl time.Duration, ok bool) {
	const day = 24 * time.Hour
	if strings.EqualFold(text, Never) {
		return tagevict.NoExpiry, true
	}
	if number, rest, found := strings.Cut(text, "d"); found {
		days, err := strconv.ParseUint(number, 10, 64)
		if err != nil || days > uint64(math.MaxInt64/day) {
			return 0, false
		}
		if ttl, text = time.Duration(days)*day, rest; text == "" {
			return ttl, true
		}
	}
	part, err := time.ParseDuration(text)
	return ttl + part, err == nil && part >= 0 && ttl+part >= 0
}
