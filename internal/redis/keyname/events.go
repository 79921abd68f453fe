package keyname

import "strings"

// EventsRoot starts every key that holds events. Events cross namespaces, so it
// does not start with Root.
const EventsRoot = "te-events:"

// Changes is the key that records when each entity was last published.
const Changes = EventsRoot + "changes1"

// eventChannel is fixed by the .NET services that share these channels.
const eventChannel = "cache-invalidation:"

// EventChannels is the pattern that matches the channel of every entity type.
const EventChannels = eventChannel + "*"

// EventChannel returns the pub/sub channel of an entity type.
func EventChannel(entityType string) string { return eventChannel + entityType }

// IsEventChannel reports whether channel belongs to an entity type.
func IsEventChannel(channel string) bool { return strings.HasPrefix(channel, eventChannel) }

// Stream is the prefix of an event stream's keys. It is never a key itself.
type Stream string

// EventStream returns the prefix of the stream of that name, which is spelt
// like a namespace.
func EventStream(name string) Stream { return Stream(EventsRoot + "{" + name + "}") }

// Events returns the key of the stream itself.
func (s Stream) Events() string { return string(s) + "stream" }

// Groups returns the key that records how far each consumer group has come.
func (s Stream) Groups() string { return string(s) + "groups" }

// SetAside returns the key of the stream of entries that could not be used.
func (s Stream) SetAside() string { return string(s) + "aside" }
