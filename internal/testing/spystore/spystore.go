// Package spystore wraps a store for the tests of a cache.
package spystore

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tagevict/tagevict/internal/store"
)

// Store records the calls that a cache makes to a store, and can hold or fail them.
type Store struct {
	store.Store

	mu    sync.Mutex
	calls []string
	hooks map[string]func(context.Context) error
}

// New returns a spy on a store.
func New(inner store.Store) *Store { return &Store{Store: inner} }

// Backend implements store.Store.
func (s *Store) Backend() store.Backend { return backend{s.Store.Backend(), s} }

// On runs hook at a point: "read", "acquire", "renew", "release", "write" or
// "invalidate" before that call, and the same with "after " in front once it is done.
// The hook's error becomes the call's, as a fault of the store.
func (s *Store) On(point string, hook func(context.Context) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hooks == nil {
		s.hooks = map[string]func(context.Context) error{}
	}
	s.hooks[point] = hook
}

// Hold stops the next call at a point until resume is called.
func (s *Store) Hold(point string) (resume func()) {
	resumed := make(chan struct{})
	s.On(point, func(context.Context) error {
		s.On(point, nil)
		<-resumed
		return nil
	})
	return func() { close(resumed) }
}

// Fail makes every call fail at a point.
func (s *Store) Fail(point string, err error) {
	s.On(point, func(context.Context) error { return err })
}

// Drain returns the calls since the last Drain.
func (s *Store) Drain() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	calls := strings.Join(s.calls, " ")
	s.calls = nil
	return calls
}

func (s *Store) reach(ctx context.Context, point string) error {
	s.mu.Lock()
	if !strings.HasPrefix(point, "after ") {
		s.calls = append(s.calls, point)
	}
	hook := s.hooks[point]
	s.mu.Unlock()
	if hook == nil {
		return nil
	}
	return hook(ctx)
}

// around makes a call between its two hooks, and returns their error.
func (s *Store) around(ctx context.Context, point string, call func()) error {
	if err := s.reach(ctx, point); err != nil {
		return err
	}
	call()
	return s.reach(ctx, "after "+point)
}

type backend struct {
	store.Backend
	spy *Store
}

func (b backend) Lookup(ctx context.Context, q store.Query) (found []store.Found, err error) {
	if fault := b.spy.around(ctx, "read", func() { found, err = b.Backend.Lookup(ctx, q) }); fault != nil {
		return failed(ctx, q.Keys, fault)
	}
	return found, err
}

func (b backend) Lease(ctx context.Context, keys []string, ttl time.Duration) (found []store.Found, err error) {
	if fault := b.spy.around(ctx, "acquire", func() { found, err = b.Backend.Lease(ctx, keys, ttl) }); fault != nil {
		return failed(ctx, keys, fault)
	}
	return found, err
}

func failed(ctx context.Context, keys []string, fault error) ([]store.Found, error) {
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return slices.Repeat([]store.Found{{Err: fault}}, len(keys)), nil
}

func (b backend) Renew(ctx context.Context, keys []string, ttl time.Duration) (err error) {
	point := "renew"
	if ttl == 0 {
		point = "release"
	}
	if fault := b.spy.around(ctx, point, func() { err = b.Backend.Renew(ctx, keys, ttl) }); fault != nil {
		return fault
	}
	return err
}

func (b backend) Write(ctx context.Context, entries []store.Entry) (verdicts []store.Verdict, err error) {
	if fault := b.spy.around(ctx, "write", func() { verdicts, err = b.Backend.Write(ctx, entries) }); fault != nil {
		return make([]store.Verdict, len(entries)), fault
	}
	return verdicts, err
}

func (b backend) Invalidate(ctx context.Context, change store.Change) (removed int, err error) {
	if fault := b.spy.around(ctx, "invalidate", func() { removed, err = b.Backend.Invalidate(ctx, change) }); fault != nil {
		return removed, fault
	}
	return removed, err
}
