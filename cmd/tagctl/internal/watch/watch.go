// Package watch follows events and purges for people to look at. It writes
// nothing to Redis and joins no consumer group.
package watch

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/backoff"
	"github.com/tagevict/tagevict/internal/redis/bus"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/listen"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/purge"
)

// backlog bounds the items that wait to be shown.
const backlog = 8192

var retries = backoff.Policy{First: 250 * time.Millisecond, Max: time.Second}

// Kind says what was seen.
type Kind string

// The kinds of item, beside those of package purgehistory.
const (
	Event     Kind = "event"
	Malformed Kind = "malformed"
	Purge     Kind = "purge"
	Clear     Kind = "clear"
)

// Item is one event or purge.
type Item struct {
	Time      time.Time
	Kind      Kind
	Transport string      // of an Event or a Malformed one: "pubsub" or "stream"
	Namespace string      // of all others
	Event     purge.Event // of an Event
	Tags      []string    // of an Event or a Purge
	Text      string      // of a Malformed event
	Err       error       // of a Malformed event

	// Record is the history's record of a change to the namespace. It is nil if
	// only the notice to the memory tiers was seen.
	Record *purgehistory.Record
}

// Options says what to watch and whom to tell.
type Options struct {
	Namespace string
	Stream    string
	Types     []string // none means all

	Ready func()           // nothing from now on is missed without a warning
	Warn  func(error)      // may be called concurrently
	Show  func(Item) error // an error ends the watch
}

type watcher struct {
	Options
	runner  *runner.Runner
	topics  listen.Topics
	items   chan Item
	skipped atomic.Int64
}

// Run watches until ctx ends, which is no error. It reconnects after a break.
func Run(ctx context.Context, r *runner.Runner, options Options) error {
	w := &watcher{Options: options, runner: r, items: make(chan Item, backlog), topics: listen.Topics{
		Channels: []string{keyname.TagSets(options.Namespace).Channel(), keyname.Lazy(options.Namespace).Channel(), keyname.History(options.Namespace)},
	}}
	for _, entityType := range w.Types {
		w.topics.Channels = append(w.topics.Channels, keyname.EventChannel(entityType))
	}
	if len(w.Types) == 0 {
		w.topics.Patterns = []string{keyname.EventChannels}
	}
	key := keyname.EventStream(w.Stream).Events()
	end, streamErr := listen.End(ctx, r, key)
	if streamErr != nil && !refused(streamErr) {
		return fmt.Errorf("read the stream: %w", streamErr)
	}
	session, err := w.subscribe(ctx)
	if err != nil {
		return fmt.Errorf("subscribe: %w", err)
	}
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	workers.Go(func() { w.followChannels(ctx, session) })
	if streamErr != nil {
		w.Warn(fmt.Errorf("the stream's events are not shown: %w", streamErr))
	} else {
		workers.Go(func() { w.followStream(ctx, key, end) })
	}
	w.Ready()
	return w.show(ctx)
}

// subscribe falls back to the channels alone if patterns are refused.
func (w *watcher) subscribe(ctx context.Context) (*listen.Session, error) {
	session, err := listen.Open(ctx, w.runner, w.topics, w.receive)
	if !refused(err) || len(w.topics.Patterns) == 0 {
		return session, err
	}
	refusal := err
	w.topics.Patterns = nil
	if session, err = listen.Open(ctx, w.runner, w.topics, w.receive); err == nil {
		w.Warn(fmt.Errorf("pub/sub events are shown only if you name their types, because PSUBSCRIBE is refused: %w", refusal))
	}
	return session, err
}

// refused reports a command that the server lacks, or the user may not send.
func refused(err error) bool {
	return errors.Is(err, tagevict.ErrUnsupported) || errors.Is(err, tagevict.ErrDenied)
}

func (w *watcher) show(ctx context.Context) error {
	notices := noticeFilter{shown: map[string]time.Time{}}
	tick := time.NewTicker(recordWait / 2)
	defer tick.Stop()
	for {
		var due []Item
		select {
		case <-ctx.Done():
			return w.showAll(notices.due(time.Now().Add(recordWait)))
		case now := <-tick.C:
			// A record may be waiting behind a slow terminal.
			if len(w.items) == 0 || len(notices.held) == backlog {
				due = notices.due(now)
			}
			if n := w.skipped.Swap(0); n > 0 {
				w.Warn(fmt.Errorf("%d messages came too fast to be shown", n))
			}
		case item := <-w.items:
			switch {
			case item.Record != nil:
				notices.recorded(item.Time, item.Record)
				due = append(due, item)
			case item.Namespace == "":
				due = append(due, item)
			case !notices.add(item):
				w.skipped.Add(1)
			}
		}
		if err := w.showAll(due); err != nil {
			return err
		}
	}
}

func (w *watcher) showAll(items []Item) error {
	for _, item := range items {
		if err := w.Show(item); err != nil {
			return err
		}
	}
	return nil
}

func (w *watcher) receive(channel, text string) {
	now := time.Now()
	switch {
	case keyname.IsEventChannel(channel):
		w.offer(eventItem("pubsub", text))
	case channel == keyname.History(w.Namespace):
		records, _ := purgehistory.Decode(text) // the notices still show one of another version
		for _, r := range records {
			item := Item{Time: now, Kind: Kind(r.Kind.String()), Namespace: w.Namespace, Record: &r}
			if !r.Kind.NamesKeys() {
				item.Tags = r.Names
			}
			w.offer(item)
		}
	default:
		if notice, err := bus.Decode(text); err == nil && notice.All {
			w.offer(Item{Time: now, Kind: Clear, Namespace: w.Namespace})
		} else if tags := store.UserTags(notice.Tags); len(tags) > 0 {
			w.offer(Item{Time: now, Kind: Purge, Namespace: w.Namespace, Tags: tags})
		}
	}
}

// offer never blocks, because it runs on the connection's reader.
func (w *watcher) offer(item Item) {
	select {
	case w.items <- item:
	default:
		w.skipped.Add(1)
	}
}

func eventItem(transport, text string) Item {
	item := Item{Time: time.Now(), Kind: Event, Transport: transport}
	if item.Err = item.Event.UnmarshalJSON([]byte(text)); item.Err != nil {
		item.Kind, item.Text = Malformed, text
	} else {
		item.Tags = item.Event.PurgeTags()
	}
	return item
}

func (w *watcher) followChannels(ctx context.Context, session *listen.Session) {
	backoff.Loop(ctx, retries, func(connected func()) (err error) {
		if session == nil {
			if session, err = listen.Open(ctx, w.runner, w.topics, w.receive); err != nil {
				return err
			}
			w.Warn(errors.New("connected again; purges and pub/sub events of the meantime were missed"))
		}
		for connected(); err == nil; {
			err = session.Beat(ctx)
		}
		session.Close()
		session = nil
		return err
	}, func(err error) { w.Warn(fmt.Errorf("reconnecting: %w", err)) })
	if session != nil {
		session.Close()
	}
}

func (w *watcher) followStream(ctx context.Context, key, after string) {
	backoff.Loop(ctx, retries, func(func()) error {
		entries, err := listen.Stream(ctx, w.runner, key, after, 512, 5*time.Second)
		for _, entry := range entries {
			after = entry.ID
			_, anchor := entry.FieldValues[listen.AnchorField]
			item := eventItem("stream", entry.FieldValues[listen.EventField])
			if anchor || item.Err == nil && len(w.Types) > 0 && !slices.Contains(w.Types, item.Event.Type) {
				continue
			}
			select {
			case w.items <- item:
			case <-ctx.Done():
			}
		}
		return err
	}, func(err error) { w.Warn(fmt.Errorf("cannot read the stream for now: %w", err)) })
}
