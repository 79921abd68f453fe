package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"io/fs"
	"strings"
	"time"
)

// stamp is every file's time, so that an archive depends only on its contents.
var stamp = time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC)

type file struct {
	name string
	mode fs.FileMode
	data []byte
}

// pack returns the archive of one target, with everything under one folder.
func pack(version, target string, program []byte, extras []file) (file, error) {
	folder := "tagctl_" + strings.TrimPrefix(version, "v") + "_" + strings.ReplaceAll(target, "/", "_")
	name, ending, write := "tagctl", ".tar.gz", writeTar
	if strings.HasPrefix(target, "windows/") {
		name, ending, write = "tagctl.exe", ".zip", writeZip
	}
	var out bytes.Buffer
	err := write(&out, folder, append([]file{{name, 0o755, program}}, extras...))
	return file{folder + ending, 0o644, out.Bytes()}, err
}

func writeTar(out io.Writer, folder string, files []file) error {
	compressed := gzip.NewWriter(out)
	archive := tar.NewWriter(compressed)
	for _, f := range files {
		header := &tar.Header{Name: folder + "/" + f.name, Mode: int64(f.mode), Size: int64(len(f.data)), ModTime: stamp}
		if err := archive.WriteHeader(header); err != nil {
			return err
		}
		if _, err := archive.Write(f.data); err != nil {
			return err
		}
	}
	return errors.Join(archive.Close(), compressed.Close())
}

func writeZip(out io.Writer, folder string, files []file) error {
	archive := zip.NewWriter(out)
	for _, f := range files {
		header := &zip.FileHeader{Name: folder + "/" + f.name, Method: zip.Deflate, Modified: stamp}
		header.SetMode(f.mode)
		w, err := archive.CreateHeader(header)
		if err != nil {
			return err
		}
		if _, err := w.Write(f.data); err != nil {
			return err
		}
	}
	return archive.Close()
}
