package production

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	contract "github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/manual"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/scripts"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/versioned"
	"github.com/tagevict/tagevict/versioned/kv/rediskv"
)

// wantNothingDenied finds the refusals that a caller would not see, such as a
// failed sweep's. What rueidis tries of itself is optional.
func wantNothingDenied(t *testing.T, server *testserver.Server) {
	t.Helper()
	optional := []string{"client|setinfo", "cluster|slots", "cluster|shards", "unsubscribe", "punsubscribe", "sunsubscribe", "discard"}
	for _, node := range server.Nodes {
		log, err := node.Do(t, "ACL", "LOG", "100").ToArray()
		must(t, err)
		for _, item := range log {
			fields, _ := item.AsMap()
			object := fields["object"]
			if denied, _ := object.ToString(); !slices.Contains(optional, denied) {
				t.Errorf("the rule denies %q", denied)
			}
		}
	}
}

func TestDocumentedACLRuleSuffices(t *testing.T) {
	t.Parallel()
	base, extra := manual.ACL(t)
	if got, want := slices.Sorted(maps.Keys(extra)), slices.Sorted(maps.Keys(features)); !slices.Equal(got, want) {
		t.Fatalf("the docs have rules for %q, and this test has features %q", got, want)
	}
	t.Run("stores", func(t *testing.T) {
		t.Parallel()
		server := testserver.Redis(t)
		client := server.Restrict(t, base)
		useStores(t, client)
		verified := tagSets.open(t, client, tagset.Options{Namespace: "shop", ReadMode: tagset.ReadVerified})
		write(t, verified, names("k", 20), "shared")
		wantServed(t, "to a verified read", verified, names("k", 20), 20)
		if orphan(t, verified, server.Client(t), "shop", "orphan"); hit(t, verified, "orphan") {
			t.Error("a verified read serves an orphan")
		}
		wantNothingDenied(t, server)

		// The rule is minimal: all of it was used.
		calls := commandCalls(t, server.Client(t))
		for _, word := range base {
			// rueidis sends a PING only on a connection that is idle, and PEXPIRETIME is
			// only asked about, to tell Redis 7.0 from older versions.
			if command, ok := strings.CutPrefix(word, "+"); ok && calls[command] == 0 && command != "ping" && command != "pexpiretime" {
				t.Errorf("the rule has %s, which nothing used", word)
			}
		}
		_, err := tagSets.tryOpen(client, tagset.Options{Namespace: "other"})
		wantError(t, "another namespace", err, tagevict.ErrDenied)
	})
	for name, use := range map[string]func(*testing.T, rueidis.Client, *testserver.Server){"prune": usePrune, "counters": useCounters} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testserver.Redis(t)
			use(t, server.Restrict(t, base), server)
			wantNothingDenied(t, server)
		})
	}
	t.Run("rediskv", func(t *testing.T) {
		t.Parallel()
		server := testserver.Redis(t)
		backend, err := rediskv.New(server.Restrict(t, base), rediskv.Options{Timeout: patient})
		must(t, err)
		s, err := versioned.NewStoreOn(backend, versioned.Options{Namespace: "shop", Timeout: patient, Logger: quiet})
		must(t, err)
		defer s.Close()
		useStore(t, s)
		wantNothingDenied(t, server)
	})
	for name, feature := range features {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := feature.start(t)
			feature.use(t, server.Restrict(t, slices.Concat(base, extra[name])), server)
			wantNothingDenied(t, server)
		})
	}
}

// useStores takes both stores, and a Cache on each, down all their paths.
func useStores(t *testing.T, client rueidis.Client) {
	t.Helper()
	for _, s := range openBoth(t, client, tagset.Options{Namespace: "shop"}) {
		useStore(t, s)
	}
}

func useStore(t *testing.T, s store) {
	t.Helper()
	must(t, cycle(s))
	ticket, err := s.Ticket(background, "k")
	must(t, err)
	for name, call := range everyCall(s, ticket) {
		write(t, s, []string{"k"}, "t")
		if err := call(); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
	}
	must(t, s.Set(background, "large", make([]byte, bulkyValue), time.Hour, "t"))
	must(t, s.Set(background, "lasting", make([]byte, bulkyValue), tagevict.NoExpiry, "t"))
	_, err = s.Backend().Invalidate(background, contract.Change{Tags: []string{"t"}, Soft: time.Hour})
	must(t, err)

	// Enough for a purge in steps, and for sweeps that find dead members.
	large := names("large", 1100)
	write(t, s, large, "large", "sibling")
	wantServed(t, "before a purge in steps", s, large, len(large))
	mustPurge(t, s, "large")
	write(t, s, names("next", 600), "sibling")
	wantServed(t, "after a purge in steps", s, large, 0)

	cache, loads := newCache(t, s, 1<<20), 0
	load(t, cache, "page", &loads)
	load(t, cache, "page", &loads)
	if mustPurge(t, s, ownTag("page")); loads != 1 {
		t.Fatalf("two reads made %d loads", loads)
	}
	awaitTrust(t, s)
	must(t, errors.Join(cache.Close(), s.Close()))
}

// A run may miss a rare path, such as the trimming of a log.
func TestDocumentedACLRuleHasEveryCommandOfTheScripts(t *testing.T) {
	t.Parallel()
	base, extra := manual.ACL(t)
	known, err := testserver.Redis(t).Nodes[0].Do(t, "COMMAND", "LIST").AsStrSlice()
	must(t, err)
	comment, word := regexp.MustCompile(`--.*|find\(.*`), regexp.MustCompile(`'([A-Z]+)'`)
	for folder, rule := range map[string][]string{
		"lib": base, "store": base, "tagset": base, "lazy": base, "bus": base, "kv": base,
		"counter":  base,
		"manifest": slices.Concat(base, extra["manifests"]),
		"events":   slices.Concat(base, extra["pub/sub events"], extra["streams"]),
	} {
		files, _ := fs.Glob(scripts.FS, folder+"/*.lua")
		if len(files) == 0 {
			t.Errorf("there are no scripts in %s", folder)
		}
		for _, file := range files {
			source, err := fs.ReadFile(scripts.FS, file)
			must(t, err)
			for _, match := range word.FindAllSubmatch(comment.ReplaceAll(source, nil), -1) {
				command := string(bytes.ToLower(match[1]))
				grants := func(w string) bool { return w == "+"+command || strings.HasPrefix(w, "+"+command+"|") }
				if slices.Contains(known, command) && !slices.ContainsFunc(rule, grants) {
					t.Errorf("%s uses %s: add it to docs/operations.md and to package support or doctor's rights.go", file, command)
				}
			}
		}
	}
}

func TestNewNamesAMissingRight(t *testing.T) {
	t.Parallel()
	base, _ := manual.ACL(t)
	server := testserver.Redis(t)
	// A store works without these. Clear and memory tiers name the last two themselves.
	optional := []string{"+ping", "+scan", "+subscribe"}
	for i, word := range base {
		command, isRight := strings.CutPrefix(word, "+")
		if !isRight || slices.Contains(optional, word) {
			continue
		}
		server.Nodes[0].Do(t, "SCRIPT", "FLUSH")
		client := server.Restrict(t, slices.Delete(slices.Clone(base), i, i+1))
		_, err := tagSets.tryOpen(client, tagset.Options{Namespace: "shop"})
		if !errors.Is(err, tagevict.ErrDenied) || !regexp.MustCompile(`[+']`+command+`\b`).MatchString(err.Error()) {
			t.Errorf("without %s: %v", word, err)
		}
		client.Close()
	}
}
