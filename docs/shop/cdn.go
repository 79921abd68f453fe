package main

import (
	"time"

	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/cdn"
)

// newPurger returns what purges the store and then, unless varnishURL is empty,
// the Varnish in front of the shop. A price change does not wait for Varnish.
func newPurger(store purge.Target, varnishURL string) (*purge.Purger, error) {
	if varnishURL == "" {
		return purge.New(purge.Options{Stages: []purge.Stage{{{Name: "store", Target: store}}}})
	}
	varnish, err := cdn.NewVarnish(varnishURL, cdn.Options{})
	if err != nil {
		return nil, err
	}
	return purge.New(purge.Options{
		// Other instances may serve a page from memory for a second more.
		Stages:     []purge.Stage{{{Name: "store", Target: store, Settle: time.Second}}},
		Background: []purge.Stage{{{Name: "varnish", Target: varnish}}},
	})
}
