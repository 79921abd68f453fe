package history

import (
	"context"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// The keys are few, so that calls collide.
//
// A busy item is purged many times a second, which finds races but soon hides a
// lost purge behind the next one. Quiet items are read all the time and never
// changed by the clients, so there a lost purge stays in sight. A page is built
// from two cached items.
const (
	busyItems  = 24
	categories = 6
	pages      = 8
	quietItems = 16
)

// Tags that entries carry and that clients never purge. They are for a fault to
// purge at its worst moment.
const (
	QuietTag = "quiet" // on the quiet items
	BusyTag  = "busy"  // on the busy items
	WideTag  = "wide"  // on a quarter of their values
)

// Workload is a number of clients that read, write and purge at random.
type Workload struct {
	// Seed fixes each client's calls, though not how they interleave.
	Seed    uint64
	Clients int

	// Basic keeps to Get, Set and Purge.
	Basic bool

	// NoClear leaves Clear out, which would wipe the quiet items too.
	NoClear bool

	// NoSoft leaves soft purges out.
	NoSoft bool

	// Rest is how much of each tenth of a second the clients idle. They all
	// do so together, which saves processor time and keeps the contention.
	Rest time.Duration
}

// Run calls through r until stop is closed, and lets the calls under way end.
func (w Workload) Run(ctx context.Context, r *Recorder, stop <-chan struct{}) {
	var wg sync.WaitGroup
	for i := range w.Clients {
		c := client{w, r, rand.New(rand.NewPCG(w.Seed, uint64(r.Process)<<32|uint64(i)))}
		wg.Go(func() { c.run(ctx, stop) })
	}
	wg.Wait()
}

type client struct {
	Workload
	*Recorder
	rng *rand.Rand
}

func (c client) run(ctx context.Context, stop <-chan struct{}) {
	for {
		select {
		case <-stop:
			return
		default:
		}
		if phase := time.Duration(time.Now().UnixNano()) % (time.Second / 10); phase < c.Rest {
			time.Sleep(c.Rest - phase)
		}
		// Without a pause, an outage would fill the history. A longer one after
		// a timeout lets a machine that is too busy catch up.
		if begin := time.Now(); c.step(ctx) != nil {
			select {
			case <-stop:
			case <-time.After(10*time.Millisecond + min(time.Since(begin), time.Second)):
			}
		}
	}
}

func (c client) step(ctx context.Context) error {
	n := c.rng.IntN(busyItems)
	if c.rng.IntN(2) == 0 {
		n %= 3 // so that a change often meets a load of the same item
	}
	item := name("item", n)
	category := name("category", c.rng.IntN(categories))
	page := name("page", c.rng.IntN(pages))
	quiet := name("quiet", c.rng.IntN(quietItems))
	switch dice := c.rng.IntN(1000); {
	case dice < 15 && !c.Basic && !c.NoSoft:
		// Some windows end before the next purge of the item, and some after.
		return c.SoftPurge(ctx, time.Millisecond<<c.rng.IntN(8), []string{item, item, category, page}[dice%4])
	case dice < 40:
		return c.Purge(ctx, item)
	case dice < 48:
		return c.Purge(ctx, category)
	case dice < 55:
		return c.Purge(ctx, page, category, item)
	case dice < 80:
		return c.set(ctx, item)
	case c.Basic && dice < 500:
		return c.getOrSet(ctx, item)
	case c.Basic:
		return c.getOrSet(ctx, quiet)
	case dice < 81 && !c.NoClear:
		return c.Clear(ctx)
	case dice < 100:
		return c.Delete(ctx, item)
	case dice < 105:
		return c.Delete(ctx, page)
	case dice < 135:
		// A batch has no page, whose loader might ask for the batch's own item.
		return c.load(ctx, name("item", (n+5)%busyItems), item, name("item", (n+7)%busyItems))
	case dice < 380:
		return c.load(ctx, item)
	case dice < 500:
		return c.load(ctx, page)
	case dice < 720:
		return c.load(ctx, quiet)
	case dice < 890:
		_, err := c.Get(ctx, item)
		return err
	default:
		_, err := c.Get(ctx, page)
		return err
	}
}

func (c client) set(ctx context.Context, key string) error {
	tags, ttl := describe(key, c.rng.Uint32())
	return c.Set(ctx, key, ttl, tags...)
}

func (c client) getOrSet(ctx context.Context, key string) error {
	if value, err := c.Get(ctx, key); err != nil || len(value.Parts) > 0 {
		return err
	}
	return c.set(ctx, key)
}

func (c client) load(ctx context.Context, keys ...string) error {
	// A loader may run later, on another goroutine, so it gets no generator.
	_, err := c.Load(ctx, keys, c.loader(c.rng.Uint32()))
	return err
}

// loader returns a Loader whose choices follow from dice. One in four is slow:
// it pauses after reading, when a purge can overtake it.
func (c client) loader(dice uint32) Loader {
	return func(ctx context.Context, key string) (Value, time.Duration, error) {
		tags, ttl := describe(key, dice)
		value := Value{Key: key, Parts: []Part{{Key: key, Tags: tags, Loaded: c.Database.Now()}}}
		if strings.HasPrefix(key, "page:") {
			first := int(dice >> 20 % busyItems)
			for _, n := range []int{first, (first + 1) % busyItems} {
				inner, err := c.Load(ctx, []string{name("item", n)}, c.loader(dice*2654435761+1))
				if err != nil {
					return Value{}, 0, err
				}
				value.Parts = slices.Concat(value.Parts, inner[0].Parts)
			}
		}
		if dice>>12%4 == 0 {
			c.overtake(ctx, key, dice>>28)
			time.Sleep(time.Duration(1+dice>>14%8) * time.Millisecond)
		}
		return value, ttl, nil
	}
}

// overtake now and then changes a key whose loader has just read it, as another
// client might. Chance alone does so too seldom for a short run. The recorder
// has any error, which is not the loader's.
func (c client) overtake(ctx context.Context, key string, dice uint32) {
	switch {
	case strings.HasPrefix(key, "quiet:"):
	case dice < 2:
		_ = c.Purge(ctx, key)
	case dice < 4:
		_ = c.Delete(ctx, key)
	case dice < 5:
		_ = c.Set(ctx, key, time.Hour, key)
	}
}

// describe returns the tags and TTL of a key's row. A busy item's vary, so that
// entries are re-tagged and some expire.
func describe(key string, dice uint32) (tags []string, ttl time.Duration) {
	tags, ttl = []string{key}, time.Hour
	if strings.HasPrefix(key, "quiet:") {
		return append(tags, QuietTag), ttl
	}
	if dice%8 == 0 {
		ttl = 5 * time.Millisecond
	}
	if strings.HasPrefix(key, "item:") {
		tags = append(tags, name("category", int(dice>>5%categories)), BusyTag)
		if dice>>3%4 == 0 {
			tags = append(tags, WideTag)
		}
	}
	return tags, ttl
}

func name(kind string, n int) string { return kind + ":" + strconv.Itoa(n) }
