package runner

import (
	"crypto/sha1"
	"encoding/hex"
	"io/fs"
	"strings"

	"github.com/tagevict/tagevict/scripts"
)

// Script is a Lua script with its includes filled in.
type Script struct {
	source, sha string
}

// Load reads the script of that name from package scripts. The files are
// embedded, so a wrong name is a programming error and panics.
func Load(name string) *Script {
	var source strings.Builder
	expand(&source, name, map[string]bool{})
	sum := sha1.Sum([]byte(source.String()))
	return &Script{source: source.String(), sha: hex.EncodeToString(sum[:])}
}

func expand(out *strings.Builder, name string, included map[string]bool) {
	if included[name] {
		return
	}
	included[name] = true
	text, err := fs.ReadFile(scripts.FS, name)
	if err != nil {
		panic(err)
	}
	for line := range strings.Lines(string(text)) {
		if other, ok := strings.CutPrefix(strings.TrimSpace(line), "--#include "); ok {
			expand(out, other, included)
		} else {
			out.WriteString(line)
		}
	}
}

// Flag returns a script's argument for a boolean.
func Flag(on bool) string {
	if on {
		return "1"
	}
	return "0"
}
