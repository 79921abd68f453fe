package engine

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// The MGET that follows a script in its pipeline comes first if the script is sent
// again. It may then have read an entry that the script would have refused.
func TestValueReadBeforeItsCheckIsNotTaken(t *testing.T) {
	t.Parallel()
	r := openRig(t, testserver.Redis(t), Config{ReadMode: ReadVerified})
	value, name := noise(20_000), r.name(keyname.Entries, "k")
	ok(t, r.Set(t.Context(), "k", value, time.Hour, "t"))
	r.read("k")
	testserver.Do(t, r.admin, "SREM", r.shards[0].name.Key(keyname.Sets, "t"), "k")
	testserver.Do(t, r.admin, "SCRIPT", "FLUSH")

	var sent []string
	r.client.set(func(words []string, send func() rueidis.RedisResult) rueidis.RedisResult {
		if !slices.Contains(words, "k") && !slices.Contains(words, name) {
			return send()
		}
		if sent = append(sent, words[0]); words[0] == "EVAL" {
			// A new value with the same start and length.
			testserver.Do(t, r.admin, "SETRANGE", name, "10000", "changed")
			testserver.Do(t, r.admin, "SADD", r.shards[0].name.Key(keyname.Sets, "t"), "k")
		}
		return send()
	})
	if !bytes.Contains(r.read("k").Value, []byte("changed")) {
		t.Error("the read returned the entry that was in no tag set")
	}
	if want := []string{"EVALSHA", "MGET", "EVAL", "MGET"}; !slices.Equal(sent, want) {
		t.Errorf("the read sent %v, want %v", sent, want)
	}
}
