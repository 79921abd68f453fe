package keyname

// Manifest is the prefix of a namespace's tag manifests. They share one slot,
// so that a build and the list of builds change together.
type Manifest string

// Manifests returns the prefix of a namespace's tag manifests.
func Manifests(namespace string) Manifest {
	return Manifest(Namespace(namespace) + "manifest:{" + namespace + "}")
}

// Channel returns the pub/sub channel of all builds' notices.
func (m Manifest) Channel() string { return string(m) + "bus" }

// Builds returns the key of the list of builds.
func (m Manifest) Builds() string { return string(m) + "builds" }

// State returns the key that holds a build's pairs and times.
func (m Manifest) State(build string) string { return string(m) + "state:" + build }

// Index returns the key that orders a build's pairs by tag.
func (m Manifest) Index(build string) string { return string(m) + "index:" + build }

// ScriptKeys returns the KEYS of a script that works on a build. The last is the
// prefix, which is never a key, so a Cluster does not run it on half of a slot.
func (m Manifest) ScriptKeys(build string) []string {
	return []string{m.State(build), m.Index(build), m.Builds(), string(m)}
}
