package manual

import (
	"context"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

type Product struct{ Category string }

type readmeDB struct{ reads int }

func (db *readmeDB) Product(context.Context, int) (Product, error) {
	db.reads++
	return Product{Category: "7"}, nil
}

func readmeExample(t *testing.T, client rueidis.Client, db *readmeDB) {
	ctx := t.Context()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}

	store, err := tagset.New(ctx, client, tagset.Options{Namespace: "shop"}) // client is a rueidis.Client
	check(err)
	defer store.Close()
	products, err := tagevict.New[Product](store, tagevict.Options{TTL: time.Hour, MemoryBytes: 64 << 20})
	check(err)
	defer products.Close()

	p, err := products.GetOrLoad(ctx, "product:42", func(ctx context.Context, fill *tagevict.Fill) (Product, error) {
		p, err := db.Product(ctx, 42)
		fill.Tag("product:42", "category:"+p.Category)
		return p, err
	})
	check(err)
	n, err := products.Purge(ctx, "category:"+p.Category) // or: tagctl purge category:7 -n shop
	check(err)

	if n != 1 {
		t.Errorf("the purge removed %d entries", n)
	}
}

func TestReadmeExampleRuns(t *testing.T) {
	_, code, _ := strings.Cut(Read(t, "README.md"), "```go\n")
	code, _, _ = strings.Cut(code, "```")
	here := strings.NewReplacer("\n\tcheck(err)", "", "\n\t", "\n").Replace(Read(t, "internal/testing/manual/readme_test.go"))
	if code == "" || !strings.Contains(here, code) {
		t.Errorf("the README's example differs from readmeExample:\n%s", code)
	}
	client, db := testserver.Miniredis(t).Client(t), &readmeDB{}
	readmeExample(t, client, db)
	readmeExample(t, client, db)
	if db.reads != 2 {
		t.Errorf("the database was read %d times, want once after each purge", db.reads)
	}
}

func TestDocsLinkToWhatExists(t *testing.T) {
	t.Chdir(Root(t))
	pages, _ := filepath.Glob("docs/*.md")
	link := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`)
	for _, page := range append(pages, "README.md") {
		for _, match := range link.FindAllStringSubmatch(Read(t, page), -1) {
			target := page
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if match[2] != "" && !regexp.MustCompile(`(?mi)^#+ `+strings.ReplaceAll(match[2], "-", "[ -]")+`$`).MatchString(Read(t, target)) {
				t.Errorf("%s: %s has no heading %q", page, target, match[2])
			}
		}
	}
}
