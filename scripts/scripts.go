// Package scripts holds every Lua script that tagevict runs on Redis.
//
// A file without "lib" in its path is one operation, and its header gives its
// KEYS, ARGV and reply. To run one, replace each line "--#include NAME" with the text
// of the file NAME, unless that file has been included already.
package scripts

import (
	"embed"
	"io/fs"
)

//go:embed */*.lua
var files embed.FS

// FS holds the scripts, under names such as "store/write.lua".
var FS fs.FS = files
