package keyname

import "strings"

// StreamsPattern matches the keys of every event stream.
const StreamsPattern = EventsRoot + "{*"

// StreamOf returns the name of the event stream that a key belongs to.
func StreamOf(key string) (name string, ok bool) {
	rest, ok := strings.CutPrefix(key, EventsRoot+"{")
	if !ok {
		return "", false
	}
	name, _, ok = strings.Cut(rest, "}")
	return name, ok
}
