package manifest

import (
	"encoding/json"
	"os"
	"strings"

	"github.com/tagevict/tagevict/internal/store"
)

func storedFormatOpens(f *fixture) {
	text, err := os.ReadFile("../../testdata/formats/v1/manifest-keys.json")
	f.ok(err)
	var commands [][]string
	f.ok(json.Unmarshal([]byte(strings.ReplaceAll(string(text), "shop", f.namespace)), &commands))
	for _, command := range commands {
		f.do(command...)
	}
	f = f.open(Options{Build: "b1"})
	exported, err := os.ReadFile("../../testdata/formats/v1/manifest-export.json")
	f.ok(err)
	if got := f.export(); got != string(exported) {
		f.Errorf("exported\n%s", got)
	}
	f.wantPaths("all", "/products/1", "about")
	f.want("/products/1", 1700000000122, Revalidated)
	f.want("/plain", 1, Fresh)
	f.record("/late", "unpaired")
	f.want("/late", 1700000000455, Revalidated)
	if builds, err := f.m.Builds(f.Context()); err != nil || len(builds) != 1 || builds[0].Pairs != 4 {
		f.Errorf("got %+v, %v", builds, err)
	}

	copied := newFixture(f.T, f.client)
	copied.load(string(exported))
	copied.want("/products/1", 1700000000122, Revalidated)
}

func otherFormatIsRefused(f *fixture) {
	f.do("HSET", f.keys()[0], "format", "2")
	f.fails(f.m.Record(f.Context(), "/p"), store.ErrFormat)
	_, err := New(f.Context(), f.client, Options{Namespace: f.namespace})
	f.fails(err, store.ErrFormat)
}
