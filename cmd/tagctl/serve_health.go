package main

import (
	"context"
	"encoding/json"
	"net/http"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

type healthJSON struct {
	Failing []string    `json:"failing"`
	Outbox  *outboxJSON `json:"outbox,omitempty"`
}

// health names what fails but not why: it needs no token, and errors quote tags.
func (s *sidecar) health(w http.ResponseWriter, r *http.Request) {
	health := healthJSON{Failing: []string{}}
	check := func(part string, failing bool) {
		if failing {
			health.Failing = append(health.Failing, part)
		}
	}
	// Unlike PING, this needs no right beyond those of a purge.
	probe := runner.Call{Command: "GET", Keys: []string{keyname.TagSets(s.app.namespace).Shard(0).Head()}, Repeatable: true}
	_, err := runner.New(s.app.client, s.app.timeout).Do(r.Context(), probe)
	check("redis", err != nil)
	for _, transport := range []string{"pubsub", "stream"} {
		consumer := s.consumers[transport]
		check(transport, consumer != nil && consumer.Err() != nil)
	}
	if s.relay != nil {
		ctx, cancel := context.WithTimeout(r.Context(), s.app.timeout)
		defer cancel()
		status, err := s.relay.Status(ctx)
		if err == nil {
			health.Outbox = newOutboxJSON(status)
		}
		check("outbox", err != nil || s.relay.Err() != nil)
		check("triggers", hasBrokenTable(status))
	}
	w.Header().Set("Content-Type", "application/json")
	if len(health.Failing) > 0 {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_ = json.NewEncoder(w).Encode(health)
}
