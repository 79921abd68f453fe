package main

import (
	"cmp"
	"runtime"
	"runtime/debug"

	"github.com/tagevict/tagevict/internal/redis/entry"
)

// releaseVersion is set by the linker in a release.
var releaseVersion string

func (a *app) printBuild() error {
	version := releaseVersion
	if info, ok := debug.ReadBuildInfo(); ok {
		version = cmp.Or(version, info.Main.Version)
	}
	version = cmp.Or(version, "(devel)")
	platform := runtime.GOOS + "/" + runtime.GOARCH
	if a.json {
		return a.printJSON(struct {
			Version  string `json:"version"`
			Format   int    `json:"format"`
			Go       string `json:"go"`
			Platform string `json:"platform"`
		}{version, entry.Version, runtime.Version(), platform})
	}
	a.printf("tagctl %s (storage format %d, %s, %s)\n", version, entry.Version, runtime.Version(), platform)
	return nil
}
