//go:build !unix

package testserver

import "os/exec"

// runAsNobody does nothing: only Unix has a root to step down from.
func runAsNobody(*exec.Cmd) {}
