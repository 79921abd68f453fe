package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"io/fs"
	"path"
	"strings"
	"testing/fstest"
	"time"
)

// stamp is every file's time, so that an archive depends only on its contents.
var stamp = time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC)

// pack returns the archive of one target, with everything under one folder.
func pack(version, target string, program []byte, extras map[string][]byte) (name string, data []byte, err error) {
	folder, files := "tagctl_"+strings.TrimPrefix(version, "v")+"_"+strings.ReplaceAll(target, "/", "_"), fstest.MapFS{}
	add := func(name string, mode fs.FileMode, data []byte) {
		name = path.Join(folder, name)
		files[name] = &fstest.MapFile{Data: data, Mode: mode, ModTime: stamp}
		files[path.Dir(name)] = &fstest.MapFile{Mode: fs.ModeDir | 0o755, ModTime: stamp}
	}
	for name, data := range extras {
		add(name, 0o644, data)
	}
	var out bytes.Buffer
	if strings.HasPrefix(target, "windows/") {
		add("tagctl.exe", 0o755, program)
		archive := zip.NewWriter(&out)
		err = errors.Join(archive.AddFS(files), archive.Close())
		return folder + ".zip", out.Bytes(), err
	}
	add("tagctl", 0o755, program)
	compressed := gzip.NewWriter(&out)
	archive := tar.NewWriter(compressed)
	err = errors.Join(archive.AddFS(files), archive.Close(), compressed.Close())
	return folder + ".tar.gz", out.Bytes(), err
}
