package storetest

import (
	"cmp"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/versioned"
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
func (r *rig) open(options versioned.Options) *rig {
	r.Helper()
	options.Namespace = cmp.Or(options.Namespace, r.namespace)
	options.Timeout = patience
	store, err := r.subject.Open(r.T, options)
	r.check(err)
	r.Cleanup(func() { r.check(store.Close()) })
	return &rig{r.T, r.subject, options.Namespace, store}
}

// peer returns a store that stands for another process.
func (r *rig) peer() *rig {
	r.Helper()
	return r.open(versioned.Options{})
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
		if value, ok := r.get(key); ok || r.read(key).Found {
			r.Fatalf("%.80q is still there, with value %.80q", key, value)
		}
	}
}

func (r *rig) read(key string) tagevict.Hit {
	r.Helper()
	result, err := r.store.Read(r.Context(), tagevict.ReadRequest{Keys: []string{key}, WithTags: true, WithTTL: true})
	r.check(err)
	return result.Hits[0]
}

func (r *rig) wantTTL(key string, want time.Duration) {
	r.Helper()
	if hit := r.read(key); !hit.Found || hit.TTL > want || hit.TTL < want-patience {
		r.Fatalf("%q: found %v with a TTL of %v, want %v", key, hit.Found, hit.TTL, want)
	}
}

func (r *rig) write(e tagevict.Entry) (stored bool) {
	r.Helper()
	result, err := r.store.Write(r.Context(), tagevict.WriteRequest{Entries: []tagevict.Entry{e}})
	r.check(err)
	return result.Writes[0].Stored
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
	if !r.subject.Counts {
		want = 0
	}
	if got != want {
		r.Fatalf("counted %d entries removed, want %d", got, want)
	}
}

func (r *rig) ticket(key string) tagevict.Ticket {
	r.Helper()
	ticket, err := r.store.Ticket(r.Context(), key)
	r.check(err)
	return ticket
}

const filled = "filled"

func (r *rig) fill(ticket tagevict.Ticket, tags ...string) (stored bool) {
	r.Helper()
	stored, err := r.store.SetFenced(r.Context(), ticket, []byte(filled), long, tags...)
	r.check(err)
	return stored
}

func (r *rig) wantAdmitted(ticket tagevict.Ticket, tags ...string) {
	r.Helper()
	if !r.fill(ticket, tags...) {
		r.Fatalf("the fill of %q was refused", ticket.Key)
	}
	r.wantValue(ticket.Key, filled)
}

func (r *rig) wantRefused(ticket tagevict.Ticket, tags ...string) {
	r.Helper()
	before, _ := r.get(ticket.Key)
	if r.fill(ticket, tags...) {
		r.Fatalf("the outdated fill of %q was stored", ticket.Key)
	}
	if after, _ := r.get(ticket.Key); after != before {
		r.Fatalf("a refused fill changed %q from %q to %q", ticket.Key, before, after)
	}
}

func (r *rig) lease(req tagevict.LeaseRequest) []tagevict.Lease {
	r.Helper()
	result, err := r.store.Lease(r.Context(), req)
	r.check(err)
	if len(result.Leases) != len(req.Acquire) {
		r.Fatalf("got %d leases for %d keys", len(result.Leases), len(req.Acquire))
	}
	return result.Leases
}

func (r *rig) tryLease(key string, ttl time.Duration) tagevict.Lease {
	r.Helper()
	return r.lease(tagevict.LeaseRequest{Acquire: []string{key}, TTL: ttl})[0]
}

func granted(lease tagevict.Lease) bool { return lease.Ticket != tagevict.Ticket{} }

func (r *rig) wantLease(key string) tagevict.Ticket {
	r.Helper()
	lease := r.tryLease(key, long)
	if lease.Ticket.Key != key || lease.Ticket.Token == "" {
		r.Fatalf("no lease on %q: %+v", key, lease)
	}
	return lease.Ticket
}

func (r *rig) wantBusy(key string) {
	r.Helper()
	if lease := r.tryLease(key, long); granted(lease) {
		r.Fatalf("%q was leased while someone else holds it", key)
	}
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
