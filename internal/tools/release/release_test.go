//go:build unix

package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// scriptFor stands in for a compiled tagctl, which takes minutes for all targets.
func scriptFor(version, target string) string {
	return "#!/bin/sh\necho \"$@\" # " + version + " " + target + "\n"
}

func fakeCompile(version, target, binary string) error {
	if target == "plan9/amd64" {
		return errors.New("does not build")
	}
	return os.WriteFile(binary, []byte(scriptFor(version, target)), 0o755)
}

func enterClone(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := errors.Join(os.MkdirAll("cmd/tagctl", 0o755), os.Mkdir("docs", 0o755),
		os.WriteFile("LICENSE", []byte("licence"), 0o644), os.WriteFile("docs/tagctl.md", []byte("reference"), 0o644)); err != nil {
		t.Fatal(err)
	}
}

// contents maps each name in an archive to its mode and text.
func contents(name string, data []byte) map[string]string {
	files := map[string]string{}
	add := func(name string, mode fs.FileMode, r io.Reader) {
		files[name] = fmt.Sprintf("%o %s", mode, must(io.ReadAll(r)))
	}
	if strings.HasSuffix(name, ".zip") {
		for _, f := range must(zip.NewReader(bytes.NewReader(data), int64(len(data)))).File {
			add(f.Name, f.Mode(), must(f.Open()))
		}
		return files
	}
	archive := tar.NewReader(must(gzip.NewReader(bytes.NewReader(data))))
	for header, err := archive.Next(); !errors.Is(err, io.EOF); header, err = archive.Next() {
		add(must(header, err).Name, header.FileInfo().Mode(), archive)
	}
	return files
}

func TestArchivesHoldTheProgramAndItsCompletions(t *testing.T) {
	enterClone(t)
	if err := release("v1.2.3", "darwin/arm64,windows/amd64", "dist", fakeCompile); err != nil {
		t.Fatal(err)
	}
	sums := ""
	for _, c := range []struct{ target, folder, ending, program string }{
		{"darwin/arm64", "tagctl_1.2.3_darwin_arm64", ".tar.gz", "tagctl"},
		{"windows/amd64", "tagctl_1.2.3_windows_amd64", ".zip", "tagctl.exe"},
	} {
		data := must(os.ReadFile(filepath.Join("dist", c.folder+c.ending)))
		sums += fmt.Sprintf("%x  %s\n", sha256.Sum256(data), c.folder+c.ending)
		if diff := cmp.Diff(map[string]string{
			c.folder + "/" + c.program:            "755 " + scriptFor("v1.2.3", c.target),
			c.folder + "/":                        "20000000755 ",
			c.folder + "/completions/":            "20000000755 ",
			c.folder + "/LICENSE":                 "644 licence",
			c.folder + "/tagctl.md":               "644 reference",
			c.folder + "/completions/tagctl.bash": "644 completion bash\n",
			c.folder + "/completions/_tagctl":     "644 completion zsh\n",
			c.folder + "/completions/tagctl.fish": "644 completion fish\n",
			c.folder + "/completions/tagctl.ps1":  "644 completion powershell\n",
		}, contents(c.ending, data)); diff != "" {
			t.Error(diff)
		}
	}
	if got := string(must(os.ReadFile("dist/SHA256SUMS"))); got != sums {
		t.Errorf("SHA256SUMS has\n%swant\n%s", got, sums)
	}
}

func TestAFailedReleaseWritesNothing(t *testing.T) {
	enterClone(t)
	for _, c := range [][3]string{
		{"1.2.3", "linux/amd64", "-version"}, {"v1.2.3", "linux", "-targets"}, {"v1.2.3", "linux/amd64,plan9/amd64", "does not build"},
	} {
		err := release(c[0], c[1], "dist", fakeCompile)
		if _, missing := os.Stat("dist"); err == nil || !strings.Contains(err.Error(), c[2]) || missing == nil {
			t.Errorf("%q: %v; dist: %v", c, err, missing)
		}
	}
}
