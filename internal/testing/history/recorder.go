package history

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tagevict/tagevict"
)

// Recorder makes one process's calls to a Target and records them. It is safe
// for concurrent use.
type Recorder struct {
	Target   Target
	Database *Database
	Process  int

	// Padding is added to every other value.
	Padding string

	// Applied, if not nil, picks the errors of purges, deletes and clears that took
	// effect all the same. The history has those calls as successful ones.
	Applied func(error) bool

	mu        sync.Mutex
	ops       []Op
	surprises []string
}

type inLoader struct{}

// Get records a read without a loader.
func (r *Recorder) Get(ctx context.Context, key string) (Value, error) {
	begin := r.Database.Now()
	value, err := r.Target.Get(ctx, key)
	return value, r.record(ctx, begin, err, Op{Kind: Read, Key: key, Value: value})
}

// Load records a read of each key.
func (r *Recorder) Load(ctx context.Context, keys []string, load Loader) ([]Value, error) {
	begin := r.Database.Now()
	values, err := r.Target.Load(ctx, keys, func(ctx context.Context, key string) (Value, time.Duration, error) {
		value, ttl, err := load(context.WithValue(ctx, inLoader{}, true), key)
		return r.pad(value), ttl, err
	})
	ops := make([]Op, len(keys))
	for i, key := range keys {
		if ops[i] = (Op{Kind: Read, Key: key, TakesSoft: ctx.Value(inLoader{}) == nil}); err == nil {
			ops[i].Value = values[i]
		}
	}
	return values, r.record(ctx, begin, err, ops...)
}

// Set records a plain write of a row that it reads now.
func (r *Recorder) Set(ctx context.Context, key string, ttl time.Duration, tags ...string) error {
	begin := r.Database.Now()
	value := Value{Key: key, Parts: []Part{{Key: key, Tags: tags, Loaded: begin, Plain: true}}}
	return r.record(ctx, begin, r.Target.Set(ctx, r.pad(value), ttl), Op{Kind: Set, Key: key, Value: value})
}

func (r *Recorder) pad(v Value) Value {
	if len(v.Parts) > 0 && v.Parts[0].Loaded/Time(time.Microsecond)%2 == 0 {
		v.Padding = r.Padding
	}
	return v
}

// SoftPurge records a soft purge.
func (r *Recorder) SoftPurge(ctx context.Context, window time.Duration, tags ...string) error {
	begin := r.Database.Now()
	_, err := r.Target.SoftPurge(ctx, window, tags...)
	return r.record(ctx, begin, err, Op{Kind: Purge, Tags: tags, Window: window})
}

// Purge records a purge.
func (r *Recorder) Purge(ctx context.Context, tags ...string) error {
	begin := r.Database.Now()
	_, err := r.Target.Purge(ctx, tags...)
	return r.record(ctx, begin, err, Op{Kind: Purge, Tags: tags})
}

// Delete records a delete.
func (r *Recorder) Delete(ctx context.Context, key string) error {
	begin := r.Database.Now()
	return r.record(ctx, begin, r.Target.Delete(ctx, key), Op{Kind: Delete, Key: key})
}

// Clear records a clear.
func (r *Recorder) Clear(ctx context.Context) error {
	begin := r.Database.Now()
	_, err := r.Target.Clear(ctx)
	return r.record(ctx, begin, err, Op{Kind: Clear})
}

// record ends a call, and returns its error.
func (r *Recorder) record(ctx context.Context, begin Time, err error, ops ...Op) error {
	end, tally := r.Database.Now(), r.Database.Tally(r.Process)
	failed := err != nil && (r.Applied == nil || ops[0].Kind == Set || !r.Applied(err))
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, op := range ops {
		op.Process, op.Begin, op.End, op.Failed, op.Value.Padding = r.Process, begin, end, failed, ""
		r.ops = append(r.ops, op)
		tally.Ops.Add(1)
		switch {
		case op.Failed:
			tally.Failed.Add(1)
		case op.Kind == Purge:
			tally.Purges.Add(1)
		case op.Hit():
			tally.Hits.Add(1)
		}
	}
	if err != nil && ctx.Err() == nil && !explained(err) && len(r.surprises) < 5 {
		r.surprises = append(r.surprises, ops[0].String()+": "+err.Error())
	}
	return err
}

func explained(err error) bool {
	return errors.Is(err, tagevict.ErrUnavailable) || errors.Is(err, tagevict.ErrIncomplete) || errors.Is(err, tagevict.ErrFull)
}

// Drain returns the calls that have ended since the last Drain, and the first few
// errors that no fault of a network or server accounts for.
func (r *Recorder) Drain() (ops []Op, surprises []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	ops, surprises, r.ops, r.surprises = r.ops, r.surprises, nil, nil
	return ops, surprises
}
