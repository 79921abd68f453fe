package frameworks

import (
	"slices"
	"testing"

	"gorm.io/driver/postgres"
	"gorm.io/gorm"

	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/purge/outbox"
)

func TestAGORMWritePathLearnsItsOwnTags(t *testing.T) {
	type Product struct{ ID, CategoryID, Cents int64 }
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	db, err := gorm.Open(postgres.Open(testserver.Postgres(t).Database(t)))
	must(err)
	pool, err := db.DB()
	must(err)
	defer pool.Close()
	must(db.AutoMigrate(&Product{}))
	must(db.Create(&Product{ID: 42, CategoryID: 7}).Error)
	script, err := outbox.InstallSQL(outbox.Rules{"products": {"product:{id}", "category:{category_id}"}})
	must(err)
	_, err = pool.ExecContext(t.Context(), script)
	must(err)

	var tags outbox.Tags
	must(db.Transaction(func(tx *gorm.DB) error {
		if err := tx.Model(&Product{ID: 42}).Update("cents", 1999).Error; err != nil {
			return err
		}
		return tx.Raw("select tagevict.pending()").Row().Scan(&tags)
	}))
	if !slices.Equal(tags, []string{"category:7", "product:42"}) {
		t.Errorf("got %q", tags)
	}
}
