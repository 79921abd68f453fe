package conformance

import (
	"cmp"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

const (
	// long is longer than any test, and patience than any pause of an overloaded machine.
	long     = time.Hour
	patience = 30 * time.Second
)

// rig is one store in one case. Its methods fail the test on an error.
type rig struct {
	*testing.T
	subject   Subject
	namespace string
	store     Store
}

// open returns another store, by default of the same namespace.
func (r *rig) open(options store.Options) *rig {
	r.Helper()
	options.Namespace = cmp.Or(options.Namespace, r.namespace)
	options.Timeout = patience
	opened, err := r.subject.Open(r.T, options)
	r.check(err)
	r.Cleanup(func() { r.check(opened.Close()) })
	return &rig{r.T, r.subject, options.Namespace, opened}
}

// peer returns a store that stands for another process.
func (r *rig) peer() *rig {
	r.Helper()
	return r.open(store.Options{})
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) wantError(what string, err, want error) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Errorf("%s: got error %v, want %v", what, err, want)
	}
}

func failure[T any](_ T, err error) error { return err }

// set stores the key's own name under it.
func (r *rig) set(key string, tags ...string) {
	r.Helper()
	r.check(r.store.Set(r.Context(), key, []byte(key), long, tags...))
}

func (r *rig) get(key string) (string, bool) {
	r.Helper()
	value, ok, err := r.store.Get(r.Context(), key)
	r.check(err)
	return string(value), ok
}

func (r *rig) wantValue(key, want string) {
	r.Helper()
	if got, ok := r.get(key); !ok || got != want {
		r.Fatalf("Get(%.80q) = %.80q, %v; want %.80q", key, got, ok, want)
	}
}

// present checks keys that set has stored.
func (r *rig) present(keys ...string) {
	r.Helper()
	for _, key := range keys {
		r.wantValue(key, key)
	}
}

// gone checks that no kind of read finds the keys.
func (r *rig) gone(keys ...string) {
	r.Helper()
	for _, key := range keys {
		if value, ok := r.get(key); ok || r.read(key).Hit {
			r.Fatalf("%.80q is still there, with value %.80q", key, value)
		}
	}
}

// answers returns those of a lookup that must have worked for each key.
func (r *rig) answers(found []store.Found, err error) []store.Found {
	r.Helper()
	r.check(err)
	for _, f := range found {
		r.check(f.Err)
	}
	return found
}

func (r *rig) lookup(q store.Query) []store.Found {
	r.Helper()
	return r.answers(r.store.Backend().Lookup(r.Context(), q))
}

func (r *rig) read(key string) store.Found {
	r.Helper()
	return r.lookup(store.Query{Keys: []string{key}, Details: true})[0]
}

func (r *rig) wantTTL(key string, want time.Duration) {
	r.Helper()
	if hit := r.read(key); !hit.Hit || hit.TTL > want || hit.TTL < want-patience {
		r.Fatalf("%q: found %v with a TTL of %v, want %v", key, hit.Hit, hit.TTL, want)
	}
}

func (r *rig) write(entries ...store.Entry) []store.Verdict {
	r.Helper()
	verdicts, err := r.store.Backend().Write(r.Context(), entries)
	r.check(err)
	return verdicts
}

func (r *rig) delete(keys ...string) {
	r.Helper()
	r.check(r.store.Delete(r.Context(), keys...))
}

// purge expects to remove that many entries.
func (r *rig) purge(removes int, tags ...string) {
	r.Helper()
	n, err := r.store.Purge(r.Context(), tags...)
	r.counted(removes, n, err)
}

func (r *rig) clear(removes int) {
	r.Helper()
	n, err := r.store.Clear(r.Context())
	r.counted(removes, n, err)
}

func (r *rig) counted(want, got int, err error) {
	r.Helper()
	r.check(err)
	if !r.subject.Indexed {
		want = 0
	}
	if got != want {
		r.Fatalf("counted %d entries removed, want %d", got, want)
	}
}

func (r *rig) ticket(key string) store.Ticket {
	r.Helper()
	ticket, err := r.store.Ticket(r.Context(), key)
	r.check(err)
	return ticket
}

const filled = "filled"

// fill stores a loader's value.
func (r *rig) fill(ticket store.Ticket, tags ...string) store.Verdict {
	r.Helper()
	return r.write(store.Entry{Key: ticket.Key, Value: []byte(filled), TTL: long, Tags: tags, Ticket: ticket, Fill: true})[0]
}

func (r *rig) wantAdmitted(ticket store.Ticket, tags ...string) {
	r.Helper()
	if verdict := r.fill(ticket, tags...); verdict != store.Stored {
		r.Fatalf("the fill of %q was refused: %s", ticket.Key, store.Causes[verdict])
	}
	r.wantValue(ticket.Key, filled)
}

// wantRefused tries the ticket in a fill and in SetFenced, and returns the fill's verdict.
func (r *rig) wantRefused(ticket store.Ticket, tags ...string) store.Verdict {
	r.Helper()
	before, _ := r.get(ticket.Key)
	verdict := r.fill(ticket, tags...)
	stored, err := r.store.SetFenced(r.Context(), ticket, []byte(filled), long, tags...)
	if r.check(err); stored || store.Causes[verdict] == "" {
		r.Fatalf("an outdated write of %q: the fill's verdict is %q, and SetFenced stored it: %v", ticket.Key, verdict, stored)
	}
	if after, _ := r.get(ticket.Key); after != before {
		r.Fatalf("a refused write changed %q from %q to %q", ticket.Key, before, after)
	}
	return verdict
}

// derive stores a key as a loader does that has read the entries of other keys. Such a
// fill may be refused for a moment after a change.
func (r *rig) derive(key string, sources ...string) {
	r.Helper()
	var tags []string
	for _, source := range sources {
		tags = append(tags, store.KeyTag(source))
	}
	eventually(r.T, key+" is stored", func() bool { return r.fill(r.ticket(key), tags...) == store.Stored })
	r.wantValue(key, filled)
}

func (r *rig) lease(ttl time.Duration, keys ...string) []store.Found {
	r.Helper()
	return r.answers(r.store.Backend().Lease(r.Context(), keys, ttl))
}

func (r *rig) renew(key string, ttl time.Duration) {
	r.Helper()
	r.check(r.store.Backend().Renew(r.Context(), []string{key}, ttl))
}

func (r *rig) wantLease(key string) store.Ticket {
	r.Helper()
	found := r.lease(long, key)[0]
	if !found.Leased {
		r.Fatalf("no lease on %q: %+v", key, found)
	}
	return found.Ticket
}

// wantBusy returns the holder of a key's lease.
func (r *rig) wantBusy(key string) string {
	r.Helper()
	found := r.lease(long, key)[0]
	if found.Leased || found.Holder == "" {
		r.Fatalf("someone else holds the lease of %q, but Lease gave %+v", key, found)
	}
	return found.Holder
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// inTime is for a case that must do something within a span of time. It offers
// longer and longer spans until the machine was quick enough for one.
func (r *rig) inTime(attempt func(span time.Duration) (quickEnough bool)) {
	r.Helper()
	for span := 20 * time.Millisecond; !attempt(span); span *= 2 {
		if span > patience {
			r.Fatal("the store is too slow for this case")
		}
	}
}

func numbered(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprint(prefix, i)
	}
	return names
}
