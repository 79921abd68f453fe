package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/redis/rueidis"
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

	// setPrice returns the tags that the change has outdated.
	setPrice(ctx context.Context, id string, cents int64) (tags []string, err error)
}

// standIn lets the shop run with nothing installed. It keeps changed prices in a
// Redis hash only so that instances have something to share.
type standIn struct{ client rueidis.Client }

const pricesKey = "shop-example:prices"

func (db standIn) product(ctx context.Context, id string) (product, error) {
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

func (db standIn) inCategory(_ context.Context, category string) (ids []string, _ error) {
	for _, p := range catalogue {
		if p.Category == category {
			ids = append(ids, p.ID)
		}
	}
	return ids, nil
}

func (db standIn) setPrice(ctx context.Context, id string, cents int64) ([]string, error) {
	if _, err := db.product(ctx, id); err != nil {
		return nil, err
	}
	set := db.client.B().Hset().Key(pricesKey).FieldValue().FieldValue(id, strconv.FormatInt(cents, 10)).Build()
	return []string{"product:" + id}, db.client.Do(ctx, set).Error()
}
