package rediskv_test

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestASubscriptionEndsRatherThanSkip(t *testing.T) {
	t.Parallel()
	head := keyname.ChannelHead("c")
	for name, fault := range map[string][]string{
		"a lost message":       {"SET", head, "8 bytes."},
		"a lost head":          {"DEL", head},
		"a garbled head":       {"SET", head, "short"},
		"a stranger's message": {"PUBLISH", "c", "hello"},
		"a broken connection":  {"CLIENT", "KILL", "TYPE", "pubsub"},
	} {
		t.Run(name, func(t *testing.T) {
			client := testserver.Redis(t).Client(t)
			backend := open(t, client, patient)
			var latest atomic.Value
			ended := make(chan error, 1)
			go func() {
				ended <- backend.Subscribe(t.Context(), "c", func(message []byte) { latest.Store(string(message)) })
			}()
			awaitSubscriber(t, client)
			for _, message := range []string{"first", ""} {
				check(t, backend.Publish(t.Context(), "c", []byte(message)))
				testserver.Eventually(t, "the message arrives", func() bool { return latest.Load() == message })
			}
			testserver.Do(t, client, fault...)
			for range 2 {
				check(t, backend.Publish(t.Context(), "c", []byte("after the gap")))
			}
			testserver.Eventually(t, "the subscription ends", func() bool { return len(ended) > 0 })
			if wantError(t, <-ended, tagevict.ErrUnavailable); latest.Load() != "" {
				t.Errorf("received %q", latest.Load())
			}
		})
	}
}

func awaitSubscriber(t *testing.T, client rueidis.Client) {
	t.Helper()
	testserver.Eventually(t, "there is a subscriber", func() bool {
		channels, _ := testserver.Do(t, client, "PUBSUB", "CHANNELS").AsStrSlice()
		return len(channels) > 0
	})
}

func TestASubscriptionEndsWithItsContext(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client(t)
	backend, ended := open(t, client, patient), make(chan error, 1)
	ctx, cancel := context.WithCancel(t.Context())
	go func() { ended <- backend.Subscribe(ctx, "c", func([]byte) {}) }()
	awaitSubscriber(t, client)
	cancel()
	wantError(t, <-ended, context.Canceled)
	testserver.Eventually(t, "the subscriber is gone", func() bool {
		channels, _ := testserver.Do(t, client, "PUBSUB", "CHANNELS").AsStrSlice()
		return len(channels) == 0
	})
}
