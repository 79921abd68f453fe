// Command release builds static tagctl archives, with shell completions, the
// reference and checksums. Run it from the root of a clone:
//
//	go run ./internal/tools/release -version v1.0.0
//
// The same source, version and Go toolchain give the same bytes.
package main

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"log"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
)

const defaultTargets = "linux/amd64,linux/arm64,darwin/amd64,darwin/arm64,windows/amd64,windows/arm64"

var (
	versionForm = regexp.MustCompile(`^v\d+\.\d+\.\d+(-[0-9A-Za-z.-]+)?$`)
	targetsForm = regexp.MustCompile(`^\w+/\w+(,\w+/\w+)*$`)
)

func main() {
	log.SetFlags(0)
	log.SetPrefix("release: ")
	version := flag.String("version", "", "the release's version, such as v1.0.0 (required)")
	out := flag.String("out", "dist", "the folder to write to")
	targets := flag.String("targets", defaultTargets, "GOOS/GOARCH pairs, separated by commas")
	flag.Parse()
	if flag.NArg() > 0 {
		log.Fatalf("unexpected argument %q", flag.Arg(0))
	}
	if err := release(*version, *targets, *out, compile); err != nil {
		log.Fatal(err)
	}
}

// compiler builds tagctl for target into the file binary.
type compiler func(version, target, binary string) error

func compile(version, target, binary string) error {
	goos, goarch, _ := strings.Cut(target, "/")
	cmd := exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-ldflags", "-s -w -X main.releaseVersion="+version, "-o", binary, "./cmd/tagctl")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS="+goos, "GOARCH="+goarch)
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build for %s: %w\n%s", target, err, output)
	}
	return nil
}

// release writes to out only when every target has been built.
func release(version, targets, out string, build compiler) error {
	if !versionForm.MatchString(version) {
		return fmt.Errorf("-version must look like v1.2.3 or v1.2.3-rc.1, got %q", version)
	}
	if !targetsForm.MatchString(targets) {
		return fmt.Errorf("-targets must look like linux/amd64,darwin/arm64, got %q", targets)
	}
	if _, err := os.Stat("cmd/tagctl"); err != nil {
		return errors.New("run this from the root of the repository")
	}
	scratch, err := os.MkdirTemp("", "tagctl-release-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	binary := filepath.Join(scratch, "tagctl.exe") // Windows needs the ending, and the others do not mind
	if err := build(version, runtime.GOOS+"/"+runtime.GOARCH, binary); err != nil {
		return err
	}
	extras, err := companions(binary)
	if err != nil {
		return err
	}
	results := map[string][]byte{}
	for target := range strings.SplitSeq(targets, ",") {
		log.Print("building ", target)
		if err := build(version, target, binary); err != nil {
			return err
		}
		program, err := os.ReadFile(binary)
		if err != nil {
			return err
		}
		name, archive, err := pack(version, target, program, extras)
		if err != nil {
			return err
		}
		results[name] = archive
		results["SHA256SUMS"] = fmt.Appendf(results["SHA256SUMS"], "%x  %s\n", sha256.Sum256(archive), name)
	}
	if err := os.MkdirAll(out, 0o755); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(results)) {
		if err := os.WriteFile(filepath.Join(out, name), results[name], 0o644); err != nil {
			return err
		}
		fmt.Println(filepath.Join(out, name))
	}
	return nil
}

// companions returns the files that go beside the program in every archive.
func companions(tagctl string) (files map[string][]byte, err error) {
	files = map[string][]byte{}
	for _, path := range []string{"LICENSE", "docs/tagctl.md"} {
		if files[filepath.Base(path)], err = os.ReadFile(path); err != nil {
			return nil, err
		}
	}
	for shell, name := range map[string]string{"bash": "tagctl.bash", "zsh": "_tagctl", "fish": "tagctl.fish", "powershell": "tagctl.ps1"} {
		if files["completions/"+name], err = exec.Command(tagctl, "completion", shell).Output(); err != nil {
			return nil, fmt.Errorf("tagctl completion %s: %w", shell, err)
		}
	}
	return files, nil
}
