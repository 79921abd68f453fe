package keyname_test

import (
	"fmt"
	"testing"

	"github.com/tagevict/tagevict/internal/redis/keyname"
)

func TestDifferentInputsNeverComposeTheSameVersionedKey(t *testing.T) {
	// Every text of up to three of the parts that could pass for a version.
	parts := []string{"", "a", "v", "v1", "vv1"}
	var texts []string
	for _, a := range parts {
		texts = append(texts, a)
		for _, b := range parts {
			texts = append(texts, a+":"+b)
			for _, c := range parts {
				texts = append(texts, a+":"+b+":"+c)
			}
		}
	}
	texts = texts[1:]
	seen := map[string]string{}
	compose := func(key string, scopes ...string) {
		name, input := keyname.Versioned("ns", scopes, []int64{1, 1}, key), fmt.Sprintf("%q %q", scopes, key)
		if other, ok := seen[name]; ok {
			t.Fatalf("%s and %s both compose %q", other, input, name)
		}
		seen[name] = input
	}
	for _, key := range texts {
		for _, scope := range texts {
			compose(key, scope)
		}
		for _, first := range parts[1:] {
			for _, second := range parts[1:] {
				compose(key, first, second)
			}
		}
	}
}
