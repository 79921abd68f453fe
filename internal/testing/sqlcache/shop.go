package sqlcache

import (
	_ "embed"
	"encoding/json"
	"fmt"
	"slices"
	"testing"
)

var (
	// ShopSchema is a shop of nine tables and two tenants, with its rows.
	//
	//go:embed testdata/shop.sql
	ShopSchema string

	//go:embed testdata/shop.json
	shopWorkload []byte
)

// ShopRead is a query with its arguments.
type ShopRead struct {
	Name, Key, SQL string
	Args           []any
}

// ShopWrite is a change, and the keys that must stay cached through it, or "*" for all.
type ShopWrite struct {
	SQL   string
	Keeps []string
}

// Shop returns the shop's reads, and its writes in the order that they run.
func Shop(t testing.TB) (reads []ShopRead, writes []ShopWrite) {
	t.Helper()
	var workload struct {
		Queries []struct {
			Name, SQL string
			Args      [][]any
		}
		Writes []ShopWrite
	}
	Check(t, json.Unmarshal(shopWorkload, &workload))
	for _, query := range workload.Queries {
		for _, args := range query.Args {
			key := query.Name
			for i, arg := range args {
				if number, ok := arg.(float64); ok {
					args[i] = int(number)
				}
				key += fmt.Sprint("/", args[i])
			}
			reads = append(reads, ShopRead{query.Name, key, query.SQL, args})
		}
	}
	return reads, workload.Writes
}

// RunShop checks that no write to a Fixture with the ShopSchema leaves a read stale,
// or drops an entry that it must keep.
func (f *Fixture) RunShop(loader func(ShopRead) Loader) {
	f.t.Helper()
	reads, writes := Shop(f.t)
	for _, read := range reads {
		if f.Compare(read.Key, loader(read)); !f.Compare(read.Key, loader(read)) {
			f.t.Fatalf("%s was not stored: %s", read.Key, f.Log())
		}
	}
	for _, write := range writes {
		f.Write(write.SQL)
		kept := []string{}
		for _, read := range reads {
			if f.Compare(read.Key, loader(read)) {
				kept = append(kept, read.Key)
			}
		}
		if len(kept) == len(reads) {
			kept = append(kept, "*")
		}
		for _, key := range write.Keeps {
			if !slices.Contains(kept, key) {
				f.t.Errorf("%s: did not keep %s, only %q", write.SQL, key, kept)
			}
		}
	}
}
