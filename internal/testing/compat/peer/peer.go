// Package peer serves a store and a cache over net/rpc. It is compiled both
// against a release and against today's code, so it keeps to the released API.
package peer

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/rpc"
	"sync"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/versioned"
)

// Request has the arguments of every method.
type Request struct {
	Addr, User, Password, Namespace string
	Lazy                            bool

	Keys   []string
	Value  string
	Tags   []string
	Ticket tagevict.Ticket
}

// Reply has the results of every method.
type Reply struct {
	Value   string
	OK      bool
	Removed int
	Ticket  tagevict.Ticket
}

type store interface {
	tagevict.Store
	io.Closer
	Get(ctx context.Context, key string) ([]byte, bool, error)
	SetMany(ctx context.Context, entries []tagevict.Entry) error
	Ticket(ctx context.Context, key string) (tagevict.Ticket, error)
	SetFenced(ctx context.Context, ticket tagevict.Ticket, value []byte, ttl time.Duration, tags ...string) (bool, error)
	Purge(ctx context.Context, tags ...string) (int, error)
	Delete(ctx context.Context, keys ...string) error
	Clear(ctx context.Context) (int, error)
}

// Peer is the RPC service.
type Peer struct {
	client rueidis.Client
	store  store
	cache  *tagevict.Cache[string]
	resume func() error
}

var ctx = context.Background()

// Serve answers calls until conn ends.
func Serve(conn io.ReadWriteCloser) error {
	p, server := &Peer{}, rpc.NewServer()
	if err := server.Register(p); err != nil {
		return err
	}
	server.ServeConn(conn)
	var err error
	if p.cache != nil {
		err = errors.Join(p.cache.Close(), p.store.Close())
	}
	if p.client != nil {
		p.client.Close()
	}
	return err
}

// Open opens a store with default options, and a cache with a memory tier on it.
func (p *Peer) Open(req Request, _ *Reply) (err error) {
	p.client, err = rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{req.Addr}, Username: req.User, Password: req.Password, DisableCache: true})
	if err != nil {
		return err
	}
	silent := slog.New(slog.DiscardHandler)
	if req.Lazy {
		p.store, err = versioned.NewStore(ctx, p.client, versioned.Options{Namespace: req.Namespace, Timeout: time.Minute, Logger: silent})
	} else {
		p.store, err = tagset.New(ctx, p.client, tagset.Options{Namespace: req.Namespace, Timeout: time.Minute, Logger: silent})
	}
	if err == nil {
		p.cache, err = tagevict.New[string](p.store, tagevict.Options{MemoryBytes: 1 << 20, Logger: silent})
	}
	return err
}

// Set stores the value under each key.
func (p *Peer) Set(req Request, _ *Reply) error {
	entries := make([]tagevict.Entry, len(req.Keys))
	for i, key := range req.Keys {
		entries[i] = tagevict.Entry{Key: key, Value: []byte(req.Value), Tags: req.Tags}
	}
	return p.store.SetMany(ctx, entries)
}

// Get reads the first key from the store.
func (p *Peer) Get(req Request, reply *Reply) error {
	value, ok, err := p.store.Get(ctx, req.Keys[0])
	reply.Value, reply.OK = string(value), ok
	return err
}

// Load reads the first key through the cache, whose loader gives the value.
func (p *Peer) Load(req Request, reply *Reply) (err error) {
	reply.Value, err = p.cache.GetOrLoad(ctx, req.Keys[0], func(_ context.Context, fill *tagevict.Fill) (string, error) {
		fill.Tag(req.Tags...)
		return req.Value, nil
	})
	return err
}

// Ticket takes a ticket for the first key.
func (p *Peer) Ticket(req Request, reply *Reply) (err error) {
	reply.Ticket, err = p.store.Ticket(ctx, req.Keys[0])
	return err
}

// SetFenced writes with the ticket.
func (p *Peer) SetFenced(req Request, reply *Reply) (err error) {
	reply.OK, err = p.store.SetFenced(ctx, req.Ticket, []byte(req.Value), 0, req.Tags...)
	return err
}

// Purge purges the tags.
func (p *Peer) Purge(req Request, reply *Reply) (err error) {
	reply.Removed, err = p.store.Purge(ctx, req.Tags...)
	return err
}

// Delete deletes the keys.
func (p *Peer) Delete(req Request, _ *Reply) error { return p.store.Delete(ctx, req.Keys...) }

// Clear clears the store.
func (p *Peer) Clear(_ Request, reply *Reply) (err error) {
	reply.Removed, err = p.store.Clear(ctx)
	return err
}

// BeginPurge starts a purge of tag sets and holds it up after its first step.
func (p *Peer) BeginPurge(req Request, reply *Reply) error {
	paused, resume, done := make(chan int), make(chan struct{}), make(chan error, 1)
	var once sync.Once
	go func() {
		_, err := p.store.(*tagset.Store).PurgeWithProgress(ctx, func(removed int) {
			once.Do(func() { paused <- removed; <-resume })
		}, req.Tags...)
		done <- err
	}()
	p.resume = func() error { close(resume); return <-done }
	select {
	case reply.Removed = <-paused:
		return nil
	case err := <-done:
		return errors.Join(err, errors.New("the purge ended without a step"))
	}
}

// FinishPurge lets that purge finish.
func (p *Peer) FinishPurge(Request, *Reply) error { return p.resume() }
