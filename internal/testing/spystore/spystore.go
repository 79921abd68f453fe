// Package spystore wraps a store for the tests of a cache.
package spystore

import (
	"context"
	"strings"
	"sync"

	"github.com/tagevict/tagevict"
)

// Notifying is a store that a memory tier can use.
type Notifying interface {
	tagevict.Store
	tagevict.Notifier
}

// Store records the calls of a store, and can hold or fail them.
type Store struct {
	Notifying

	mu    sync.Mutex
	calls []string
	hooks map[string]func(context.Context) error
}

// On runs hook at a point: "read", "acquire", "renew", "release" or "write"
// before that call, and the same with "after " in front once it is done.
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

func spied[Req, Res any](ctx context.Context, s *Store, point string, call func(context.Context, Req) (Res, error), req Req) (res Res, err error) {
	if err = s.reach(ctx, point); err != nil {
		return res, err
	}
	if res, err = call(ctx, req); err != nil {
		return res, err
	}
	return res, s.reach(ctx, "after "+point)
}

// Read implements tagevict.Store.
func (s *Store) Read(ctx context.Context, req tagevict.ReadRequest) (tagevict.ReadResult, error) {
	return spied(ctx, s, "read", s.Notifying.Read, req)
}

// Write implements tagevict.Store.
func (s *Store) Write(ctx context.Context, req tagevict.WriteRequest) (tagevict.WriteResult, error) {
	return spied(ctx, s, "write", s.Notifying.Write, req)
}

// Invalidate implements tagevict.Store.
func (s *Store) Invalidate(ctx context.Context, req tagevict.InvalidateRequest) (tagevict.InvalidateResult, error) {
	return spied(ctx, s, "invalidate", s.Notifying.Invalidate, req)
}

// Lease implements tagevict.Store.
func (s *Store) Lease(ctx context.Context, req tagevict.LeaseRequest) (tagevict.LeaseResult, error) {
	point := "release"
	if len(req.Acquire) > 0 {
		point = "acquire"
	} else if len(req.Renew) > 0 {
		point = "renew"
	}
	return spied(ctx, s, point, s.Notifying.Lease, req)
}
