package doctor

import (
	"slices"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/manual"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestDoctorAsksForExactlyTheDocumentedRights(t *testing.T) {
	t.Parallel()
	base, _ := manual.ACL(t)
	server := testserver.Redis(t)
	admin, client := server.Client(t), server.Restrict(t, base)
	verdict := func(rule []string) Finding {
		// A narrower rule does not end a connection that is not subscribed.
		testserver.Do(t, admin, slices.Concat([]string{"ACL", "SETUSER", "shop", "reset"}, rule)...)
		findings := examine(t, client)
		return findings[slices.IndexFunc(findings, func(f Finding) bool { return f.Check == "acl" })]
	}
	without := func(rule []string, word string) []string {
		return slices.DeleteFunc(slices.Clone(rule), func(w string) bool { return w == word })
	}

	bare := verdict(base)
	if bare.Status != OK {
		t.Fatalf("under the documented rule: %+v", bare)
	}
	for _, word := range base[2:] { // after "on" and the password
		got := verdict(without(base, word))
		if got.Status != Danger || !slices.Contains(strings.Fields(got.Remedy), word) {
			t.Errorf("without %s: %+v", word, got)
		}
	}
}

func TestMissingCommandIsNotAMissingRight(t *testing.T) {
	t.Parallel()
	findings := examine(t, testserver.Redis(t, "--rename-command", "SSCAN", "").Client(t))
	findings.want(t, "commands", Danger, "lacks SSCAN")
	findings.want(t, "acl", OK, "has the rights")
}
