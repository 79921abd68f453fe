package production

import (
	"io/fs"
	"strings"
	"testing"

	miniserver "github.com/alicebob/miniredis/v2/server"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/scripts"
	"github.com/tagevict/tagevict/tagset"
)

func wantUnsupported(t *testing.T, err error, cause string) {
	t.Helper()
	if wantError(t, "opening", err, tagevict.ErrUnsupported); err != nil && !strings.Contains(err.Error(), cause) {
		t.Errorf("the error does not say %q: %v", cause, err)
	}
}

// pretend makes a miniredis answer the commands for which refusal returns an
// error's text, in scripts too.
func pretend(t *testing.T, refusal func(command string, args []string) string) *testserver.Server {
	server := testserver.Miniredis(t)
	server.Mini.Server().SetPreHook(func(peer *miniserver.Peer, command string, args ...string) bool {
		text := refusal(command, args)
		if text != "" {
			peer.WriteError(text)
		}
		return text != ""
	})
	return server
}

func TestServerThatLacksACommandIsRefused(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, k kind) {
		_, err := k.tryOpen(testserver.Redis(t, "--rename-command", "RENAME", "", "--rename-command", "ZMSCORE", "").Client(t), tagset.Options{})
		wantUnsupported(t, err, "lacks RENAME, ZMSCORE")

		// This server's scripts cannot ask about commands.
		_, err = k.tryOpen(pretend(t, func(command string, _ []string) string {
			return map[string]string{"SMISMEMBER": "ERR unknown command `SMISMEMBER`"}[command]
		}).Client(t), tagset.Options{})
		wantUnsupported(t, err, "lacks SMISMEMBER")
	})
}

func TestServerThatRefusesUndeclaredKeysIsRefused(t *testing.T) {
	t.Parallel()
	client := pretend(t, func(command string, args []string) string {
		if command == "GET" && len(args) == 1 && !strings.HasSuffix(args[0], "}state") {
			return "ERR script tried accessing undeclared key"
		}
		return ""
	}).Client(t)
	eachKind(t, func(t *testing.T, k kind) {
		_, err := k.tryOpen(client, tagset.Options{})
		wantUnsupported(t, err, "allow-undeclared-keys")
	})
}

func TestWaitReplicasIsRefusedWithoutWait(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t, "--rename-command", "WAIT", "").Client(t)
	eachKind(t, func(t *testing.T, k kind) {
		_, err := k.tryOpen(client, tagset.Options{WaitReplicas: 1})
		wantUnsupported(t, err, "WaitReplicas needs the WAIT command")
		must(t, cycle(k.open(t, client, tagset.Options{})))
	})
}

func TestUnknownServerIsNotTakenForMiniredis(t *testing.T) {
	t.Parallel()
	stranger := pretend(t, func(command string, _ []string) string {
		return map[string]string{"INFO": "ERR this command is not allowed from scripts"}[command]
	})
	if _, err := tagSets.tryOpen(stranger.Client(t), tagset.Options{}); err == nil {
		t.Error("a store opens on a server that refuses INFO")
	}
	if !tagSets.attach(t, testserver.Miniredis(t).Client(t), "shop").Status().Emulated {
		t.Error("miniredis is not recognised")
	}
}

// withInfo returns a client of a miniredis that answers every INFO with text.
func withInfo(t *testing.T, text string) rueidis.Client {
	server := testserver.Miniredis(t)
	server.Mini.Server().SetPreHook(func(peer *miniserver.Peer, command string, _ ...string) bool {
		if command == "INFO" {
			peer.WriteBulk(text)
		}
		return command == "INFO"
	})
	return server.Client(t)
}

func TestServerThatHidesItsRestartsIsRefused(t *testing.T) {
	t.Parallel()
	client := withInfo(t, "maxmemory_policy:noeviction\r\n")
	eachKind(t, func(t *testing.T, k kind) {
		_, err := k.tryOpen(client, tagset.Options{})
		wantUnsupported(t, err, "KeepAfterRollback")
		must(t, cycle(k.open(t, client, tagset.Options{KeepAfterRollback: true})))
	})
}

func TestUnknownPolicyCountsAsEvicting(t *testing.T) {
	t.Parallel()
	library, err := fs.ReadFile(scripts.FS, "lib/server.lua")
	must(t, err)
	for policy, evicts := range map[string]bool{
		"noeviction": false, "volatile-lru": false, "volatile-lfu": false, "volatile-random": false, "volatile-ttl": false,
		"allkeys-lru": true, "eviction": true, "volatile-first": true, "": true,
	} {
		client := withInfo(t, "run_id:1\r\nmaxmemory_policy:"+policy+"\r\n")
		inLua, _ := testserver.Do(t, client, "EVAL", string(library)+"return may_evict_any_key() and 1 or 0", "0").AsBool()
		if inGo := tagSets.attach(t, client, "shop").Status().Verified; inGo != evicts || inLua != evicts {
			t.Errorf("%q evicts in Go: %v, and in Lua: %v", policy, inGo, inLua)
		}
	}
}
