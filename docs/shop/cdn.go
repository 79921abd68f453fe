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
		// A page that is on its way to Varnish gets a second to arrive before the purge.
		Stages:     []purge.Stage{{{Name: "store", Target: store, Settle: time.Second}}},
		Background: []purge.Stage{{{Name: "varnish", Target: varnish}}},
	})
}
