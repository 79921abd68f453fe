// Package watch follows events and purges for people to look at. It writes
// nothing to Redis and joins no consumer group.
package watch

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict/internal/redis/bus"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/listen"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/purge"
)

const (
	backlog = 8192 // sightings that may wait to be shown
	pause   = 500 * time.Millisecond

	// echo is how long the same purge is taken for another shard's notice of it.
	echo = time.Second
)

// Kind says what was seen.
type Kind string

// The kinds of sighting.
const (
	Event     Kind = "event"
	Malformed Kind = "malformed"
	Purge     Kind = "purge"
	Clear     Kind = "clear"
)

// Sighting is one event or purge.
type Sighting struct {
	Time      time.Time
	Kind      Kind
	Transport string      // of an Event or a Malformed one: "pubsub" or "stream"
	Namespace string      // of a Purge or a Clear
	Event     purge.Event // of an Event
	Tags      []string    // of an Event or a Purge
	Text      string      // of a Malformed event
	Err       error       // of a Malformed event
}

// Options says what to watch and whom to tell.
type Options struct {
	Namespace string
	Stream    string
	Types     []string // none means all

	Ready func()               // nothing from now on is missed without a warning
	Warn  func(error)          // may be called concurrently
	Show  func(Sighting) error // an error ends the watch
}

type watcher struct {
	Options
	runner    *runner.Runner
	topics    listen.Topics
	sightings chan Sighting
	skipped   atomic.Int64
}

// Run watches until ctx ends, which is no error. It reconnects after a break.
func Run(ctx context.Context, r *runner.Runner, options Options) error {
	w := &watcher{Options: options, runner: r, sightings: make(chan Sighting, backlog), topics: listen.Topics{
		Channels: []string{keyname.TagSets(options.Namespace).Channel(), keyname.Lazy(options.Namespace).Channel()},
	}}
	for _, entityType := range w.Types {
		w.topics.Channels = append(w.topics.Channels, keyname.EventChannel(entityType))
	}
	if len(w.Types) == 0 {
		w.topics.Patterns = []string{keyname.EventChannels}
	}
	key := keyname.EventStream(w.Stream).Events()
	end, err := listen.End(ctx, r, key)
	if err != nil {
		return fmt.Errorf("read the stream: %w", err)
	}
	session, err := listen.Open(ctx, r, w.topics, w.receive)
	if err != nil {
		return fmt.Errorf("subscribe: %w", err)
	}
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	workers.Go(func() { w.followChannels(ctx, session) })
	workers.Go(func() { w.followStream(ctx, key, end) })
	w.Ready()
	return w.show(ctx)
}

func (w *watcher) show(ctx context.Context) error {
	shown := map[string]time.Time{}
	tick := time.NewTicker(echo)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case now := <-tick.C:
			maps.DeleteFunc(shown, func(_ string, at time.Time) bool { return now.Sub(at) > 2*echo })
			if n := w.skipped.Swap(0); n > 0 {
				w.Warn(fmt.Errorf("%d messages came too fast to be shown", n))
			}
		case s := <-w.sightings:
			if s.Namespace != "" {
				same := strings.Join(s.Tags, "\x00")
				if s.Time.Sub(shown[same]) < echo {
					continue
				}
				shown[same] = s.Time
			}
			if err := w.Show(s); err != nil {
				return err
			}
		}
	}
}

func (w *watcher) receive(channel, text string) {
	s := Sighting{Time: time.Now(), Kind: Purge, Namespace: w.Namespace}
	if keyname.IsEventChannel(channel) {
		s = sightingOf("pubsub", text)
	} else if notice, err := bus.Decode(text); err != nil || !notice.All && len(notice.Tags) == 0 {
		return
	} else if s.Tags = notice.Tags; notice.All {
		s.Kind = Clear
	}
	select {
	case w.sightings <- s:
	default:
		w.skipped.Add(1)
	}
}

func sightingOf(transport, text string) Sighting {
	s := Sighting{Time: time.Now(), Kind: Event, Transport: transport}
	if s.Err = s.Event.UnmarshalJSON([]byte(text)); s.Err != nil {
		s.Kind, s.Text = Malformed, text
	} else {
		s.Tags = s.Event.PurgeTags()
	}
	return s
}

func (w *watcher) followChannels(ctx context.Context, session *listen.Session) {
	for {
		var err error
		for err == nil {
			err = session.Beat(ctx)
		}
		session.Close()
		if ctx.Err() != nil {
			return
		}
		w.Warn(fmt.Errorf("reconnecting: %w", err))
		for err != nil {
			if !wait(ctx) {
				return
			}
			session, err = listen.Open(ctx, w.runner, w.topics, w.receive)
		}
		w.Warn(errors.New("connected again; purges and pub/sub events of the meantime were missed"))
	}
}

func (w *watcher) followStream(ctx context.Context, key, after string) {
	for failing := false; ctx.Err() == nil; {
		entries, err := listen.Stream(ctx, w.runner, key, after, 512, 5*time.Second)
		if err != nil && wait(ctx) && !failing {
			w.Warn(fmt.Errorf("cannot read the stream for now: %w", err))
		}
		failing = err != nil
		for _, entry := range entries {
			after = entry.ID
			if _, anchor := entry.FieldValues[listen.AnchorField]; anchor {
				continue
			}
			s := sightingOf("stream", entry.FieldValues[listen.EventField])
			if s.Err == nil && len(w.Types) > 0 && !slices.Contains(w.Types, s.Event.Type) {
				continue
			}
			select {
			case w.sightings <- s:
			case <-ctx.Done():
				return
			}
		}
	}
}

func wait(ctx context.Context) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(pause):
		return true
	}
}
