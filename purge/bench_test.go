package purge

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// BenchmarkEvents carries events from publishers to one reader on a real server,
// through this package and through bare commands, in alternating rounds:
//
//	go test ./purge -run '^$' -bench Events -benchtime 7x
//
// An iteration is one round of each, and the figures are medians over rounds. A
// round ends when the reader has had every event. "ratio" compares with the bare
// PUBLISH or XADD loop and its bare reader (SUBSCRIBE, or XREADGROUP and XACK);
// "ratio-unread" with that loop when nobody reads at all.
func BenchmarkEvents(b *testing.B) {
	for _, transport := range []struct {
		name       string
		ours, bare benchRoute
	}{{"pubsub", oursPubSub, barePubSub}, {"stream", oursStream, bareStream}} {
		for _, callers := range []int{1, 64} {
			b.Run(fmt.Sprintf("%s/callers=%d", transport.name, callers), func(b *testing.B) {
				server, events := testserver.Redis(b), 20_000*min(callers, 5)
				figures := map[string][]float64{}
				for b.Loop() {
					rate, p99 := benchRound(b, server, transport.ours, callers, events, true)
					bareRate, bareP99 := benchRound(b, server, transport.bare, callers, events, true)
					unreadRate, _ := benchRound(b, server, transport.bare, callers, events, false)
					for unit, figure := range map[string]float64{
						"events/s": rate, "p99-ms": p99, "bare-events/s": bareRate, "bare-p99-ms": bareP99, "unread-events/s": unreadRate,
					} {
						figures[unit] = append(figures[unit], figure)
					}
				}
				median := func(unit string) float64 { return slices.Sorted(slices.Values(figures[unit]))[len(figures[unit])/2] }
				for unit := range figures {
					b.ReportMetric(median(unit), unit)
				}
				b.ReportMetric(median("events/s")/median("bare-events/s"), "ratio")
				b.ReportMetric(median("events/s")/median("unread-events/s"), "ratio-unread")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

// benchRoute starts a reader, unless receive is nil, and returns how to publish.
type benchRoute func(b *testing.B, writer, reader rueidis.Client, receive func(id string)) (publish func(id string) error, stop func())

func benchRound(b *testing.B, server *testserver.Server, route benchRoute, callers, events int, read bool) (rate, p99 float64) {
	writer, reader := server.Client(b), server.Client(b)
	defer writer.Close()
	defer reader.Close()
	testserver.Do(b, writer, "FLUSHALL", "SYNC")

	var start time.Time
	sent, delays, done := make([]atomic.Int64, events), make([]time.Duration, 0, events), make(chan struct{})
	var receive func(string)
	if read {
		receive = func(id string) {
			i, _ := strconv.Atoi(id)
			if delays = append(delays, time.Since(start)-time.Duration(sent[i].Load())); len(delays) == events {
				close(done)
			}
		}
	}
	publish, stop := route(b, writer, reader, receive)
	defer stop()

	var wg sync.WaitGroup
	start = time.Now()
	for caller := range callers {
		wg.Go(func() {
			for i := caller; i < events; i += callers {
				sent[i].Store(int64(time.Since(start)))
				if err := publish(strconv.Itoa(i)); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	if !read {
		return float64(events) / time.Since(start).Seconds(), 0
	}
	select {
	case <-done:
	case <-time.After(time.Minute):
		b.Fatal("events were lost")
	}
	rate = float64(events) / time.Since(start).Seconds()
	slices.Sort(delays)
	return rate, delays[events*99/100].Seconds() * 1000
}

func benchEvent(id string) Event { return Event{Type: "product", ID: id, Reason: "price-updated"} }

func ours(b *testing.B, publisher Publisher, source Source, receive func(string)) (func(string) error, func()) {
	subscription := subscribe(b, source, SubscribeOptions{
		Group:   "g",
		Types:   []string{"product"},
		OnEvent: func(_ context.Context, event Event) error { receive(event.ID); return nil },
		OnGap:   func(_ context.Context, gap Gap) error { b.Error(gap.Cause); return nil },
	})
	return func(id string) error { return publisher.Publish(context.Background(), benchEvent(id)) }, func() { _ = subscription.Close() }
}

func oursPubSub(b *testing.B, writer, reader rueidis.Client, receive func(string)) (func(string) error, func()) {
	publisher, err := NewPubSub(writer, PubSubOptions{})
	check(b, err)
	source, err := NewPubSub(reader, PubSubOptions{})
	check(b, err)
	return ours(b, publisher, source, receive)
}

func oursStream(b *testing.B, writer, reader rueidis.Client, receive func(string)) (func(string) error, func()) {
	publisher, err := NewStream(writer, StreamOptions{})
	check(b, err)
	source, err := NewStream(reader, StreamOptions{})
	check(b, err)
	return ours(b, publisher, source, receive)
}

// The bare routes send the same bytes, but neither check nor parse them.
const bareHead, bareTail = `{"Version":1,"EntityType":"` + "product" + `","EntityId":"`, `","Reason":"` + "price-updated" + `"}`

func bareID(text string) string { return strings.TrimSuffix(text[len(bareHead):], bareTail) }

func barePubSub(b *testing.B, writer, reader rueidis.Client, receive func(string)) (func(string) error, func()) {
	const channel = "cache-invalidation:product"
	ctx := context.Background()
	conn, _ := reader.Dedicate()
	if receive != nil {
		conn.SetPubSubHooks(rueidis.PubSubHooks{OnMessage: func(m rueidis.PubSubMessage) { receive(bareID(m.Message)) }})
		check(b, conn.Do(ctx, conn.B().Subscribe().Channel(channel).Build()).Error())
	}
	return func(id string) error {
		return writer.Do(ctx, writer.B().Publish().Channel(channel).Message(bareHead+id+bareTail).Build()).Error()
	}, conn.Close
}

func bareStream(b *testing.B, writer, reader rueidis.Client, receive func(string)) (func(string) error, func()) {
	const key = "bare"
	testserver.Do(b, writer, "XGROUP", "CREATE", key, "g", "0", "MKSTREAM")
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		for receive != nil && ctx.Err() == nil {
			read := reader.B().Xreadgroup().Group("g", "c").Count(handleBatch).Block(100).Streams().Key(key).Id(">").Build()
			streams, _ := reader.Do(context.Background(), read).AsXRead()
			var ids []string
			for _, entry := range streams[key] {
				receive(bareID(entry.FieldValues["event"]))
				ids = append(ids, entry.ID)
			}
			if ids != nil {
				reader.Do(context.Background(), reader.B().Xack().Key(key).Group("g").Id(ids...).Build())
			}
		}
	})
	return func(id string) error {
		add := writer.B().Xadd().Key(key).Maxlen().Almost().Threshold("100000").Id("*").FieldValue().FieldValue("event", bareHead+id+bareTail).Build()
		return writer.Do(context.Background(), add).Error()
	}, func() { cancel(); wg.Wait() }
}
