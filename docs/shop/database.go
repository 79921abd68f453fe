package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/purge"
)

type product struct {
	ID, Name, Category string
	Cents              int64
}

// Price is for the templates.
func (p product) Price() string { return fmt.Sprintf("$%d.%02d", p.Cents/100, p.Cents%100) }

var (
	catalogue = []product{
		{"1", "Kettle", "kitchen", 3900},
		{"2", "Chef's knife", "kitchen", 6450},
		{"3", "Spade", "garden", 2800},
		{"4", "Watering can", "garden", 1475},
	}
	featured = []string{"1", "3"}

	errNoRow = errors.New("no such row")
)

// database is where the products live: in PostgreSQL, or in a stand-in.
type database interface {
	product(ctx context.Context, id string) (product, error)
	inCategory(ctx context.Context, category string) (ids []string, err error)

	// setPrice returns when all that showed the old price is purged.
	setPrice(ctx context.Context, id string, cents int64) error
}

// standIn lets the shop run with nothing installed. It shows the way for any source
// but PostgreSQL: a read names its tags, and a write purges them. It keeps changed
// prices in a Redis hash only so that instances have something to share.
type standIn struct {
	client rueidis.Client
	purger purge.Target
}

const pricesKey = "shop-example:prices"

func (db standIn) product(ctx context.Context, id string) (product, error) {
	tagevict.FillFrom(ctx).Tag("product:" + id)
	i := slices.IndexFunc(catalogue, func(p product) bool { return p.ID == id })
	if i < 0 {
		return product{}, errNoRow
	}
	p := catalogue[i]
	cents, err := db.client.Do(ctx, db.client.B().Hget().Key(pricesKey).Field(id).Build()).AsInt64()
	if rueidis.IsRedisNil(err) {
		return p, nil
	}
	p.Cents = cents
	return p, err
}

func (db standIn) inCategory(ctx context.Context, category string) (ids []string, _ error) {
	tagevict.FillFrom(ctx).Tag("category:" + category)
	for _, p := range catalogue {
		if p.Category == category {
			ids = append(ids, p.ID)
		}
	}
	return ids, nil
}

// setPrice changes the price first and purges second. It need not know the pages.
func (db standIn) setPrice(ctx context.Context, id string, cents int64) error {
	if _, err := db.product(ctx, id); err != nil {
		return err
	}
	set := db.client.B().Hset().Key(pricesKey).FieldValue().FieldValue(id, strconv.FormatInt(cents, 10)).Build()
	if err := db.client.Do(ctx, set).Error(); err != nil {
		return err
	}
	_, err := db.purger.Purge(ctx, "product:"+id)
	return err
}
