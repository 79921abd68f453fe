package engine

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var expireScript = runner.Load("store/expire.lua")

// write is an entry that is ready to send. It shares no memory with the caller.
type write struct {
	key    string
	data   string
	millis string   // "" for no expiry
	tags   []string // in their stored form
	ticket string
	source uint64

	tagsEnd int     // the length of data's start, through the tags
	buffer  *[]byte // data's memory, if it is from buffers
	padding int     // the length of the room for stamps at the end of a large entry

	ttl    time.Duration
	stored bool
}

const (
	// writeCapacity bounds a script at 125 entries with three tags, or half a
	// mebibyte of arguments.
	writeCapacity = 500

	// Waiting callers send smaller scripts, so that the server has the next
	// one at hand when it ends the last.
	mergedWriteCapacity = 128
)

// large reports whether the entry is staged; see write_staged.go.
func (w *write) large() bool { return len(w.data)-w.tagsEnd > largeValue }

func (w *write) weight() int {
	size := len(w.data)
	if w.large() {
		size = w.tagsEnd + len(w.data)/8 // a byte costs far less outside Lua
	}
	return 1 + len(w.tags) + (size+len(w.key)*(2+len(w.tags)))/1024
}

func (e *Engine) prepare(w *write, in *tagevict.Entry) (err error) {
	if err = limits.Length("key", in.Key, limits.MaxKey); err != nil {
		return err
	}
	if err = limits.Value(len(in.Value), e.config.MaxValueBytes); err != nil {
		return err
	}
	if err = limits.NotNegative("grace", in.Grace); err != nil {
		return err
	}
	if w.ttl, err = limits.TTL(in.TTL, limits.CapTTL(e.config.DefaultTTL, in.MaxTTL)); err != nil {
		return err
	}
	if w.tags, err = limits.EntryTags(in.Tags); err != nil {
		return err
	}
	if in.Ticket != (tagevict.Ticket{}) && (in.Ticket.Key != in.Key || in.Ticket.Token == "") {
		return fmt.Errorf("%w: the ticket was not taken for this key", tagevict.ErrInvalid)
	}
	for i, tag := range w.tags {
		w.tags[i] = entry.StoredTag(tag)
	}
	var grace int64
	if w.ttl != tagevict.NoExpiry {
		grace = limits.Millis(in.Grace)
		w.millis = strconv.FormatInt(limits.Millis(w.ttl)+grace, 10)
	}
	w.key, w.ticket = in.Key, in.Ticket.Token
	fields := entry.Fields{Absent: in.Absent, GraceMillis: grace, WrittenMillis: time.Now().UnixMilli(), Shape: in.Shape}
	stamps := e.kind.stampsSize(len(w.tags))
	options := entry.Options{Compress: e.config.Compress, Spare: stamps}
	if len(in.Value) > largeValue {
		w.buffer = buffers.Get().(*[]byte)
		options.Buffer = *w.buffer
	}
	data := entry.Encode(in.Value, w.tags, fields, options)
	w.data, w.tagsEnd = rueidis.BinaryString(data), entry.TagsEnd(data)
	if w.large() {
		w.data, w.padding = rueidis.BinaryString(append(data, make([]byte, stamps)...)), stamps
	}
	if w.buffer != nil {
		*w.buffer = data
	}
	return nil
}

// Set stores an entry without a fence.
func (e *Engine) Set(ctx context.Context, key string, value []byte, ttl time.Duration, tags ...string) error {
	_, err := e.writeOne(ctx, &tagevict.Entry{Key: key, Value: value, TTL: ttl, Tags: tags}, 0)
	return err
}

// SetFenced stores an entry under the ticket's key unless the fence refuses it.
func (e *Engine) SetFenced(ctx context.Context, ticket tagevict.Ticket, value []byte, ttl time.Duration, tags ...string) (stored bool, err error) {
	outcome, err := e.writeOne(ctx, &tagevict.Entry{Key: ticket.Key, Value: value, TTL: ttl, Tags: tags, Ticket: ticket}, 0)
	return outcome.Stored, err
}

// SetMany stores entries, or none if one of them is invalid.
func (e *Engine) SetMany(ctx context.Context, entries []tagevict.Entry) error {
	_, err := e.Write(ctx, tagevict.WriteRequest{Entries: entries})
	return err
}

// Write implements tagevict.Store.
func (e *Engine) Write(ctx context.Context, req tagevict.WriteRequest) (result tagevict.WriteResult, err error) {
	if len(req.Entries) == 1 {
		outcome, err := e.writeOne(ctx, &req.Entries[0], req.Source)
		return tagevict.WriteResult{Writes: []tagevict.Write{outcome}}, err
	}
	ctx, span := e.telemetry.Start(ctx, "tagevict.store.write")
	defer func() { span.End(err) }()

	writes, pointers := make([]write, len(req.Entries)), make([]*write, len(req.Entries))
	for i := range writes {
		writes[i].source, pointers[i] = req.Source, &writes[i]
		if err := e.prepare(&writes[i], &req.Entries[i]); err != nil {
			return result, fmt.Errorf("set key %s: %w", limits.Quote(req.Entries[i].Key), err)
		}
	}
	status, err := e.storable(ctx)
	if err == nil {
		err = e.writeAll(ctx, status, pointers)
	}
	result.Writes = make([]tagevict.Write, len(writes))
	for i := range writes {
		result.Writes[i] = tagevict.Write{Stored: writes[i].stored, TTL: writes[i].ttl}
		if err == nil {
			writes[i].recycle()
		}
	}
	if err != nil {
		return result, fmt.Errorf("set %d keys: %w", len(writes), err)
	}
	return result, nil
}

func (e *Engine) writeOne(ctx context.Context, in *tagevict.Entry, source uint64) (outcome tagevict.Write, err error) {
	ctx, span := e.telemetry.Start(ctx, "tagevict.store.write")
	defer func() {
		if err != nil {
			err = fmt.Errorf("set key %s: %w", limits.Quote(in.Key), err)
		}
		span.End(err)
	}()
	w := &write{source: source}
	if err := e.prepare(w, in); err != nil {
		return outcome, err
	}
	outcome.TTL = w.ttl
	status, err := e.storable(ctx)
	if err != nil {
		return outcome, err
	}
	sendErr, err := e.shardOf(w.key, status).writes.Do(ctx, w, w.weight())
	if err != nil {
		return outcome, err
	}
	if outcome.Stored = w.stored; sendErr == nil {
		w.recycle()
	}
	return outcome, sendErr
}

// Expire gives a fresh entry a new TTL and reports whether there was one.
func (e *Engine) Expire(ctx context.Context, key string, ttl time.Duration) (found bool, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("expire key %s: %w", limits.Quote(key), err)
		}
	}()
	var w write
	if err := e.prepare(&w, &tagevict.Entry{Key: key, TTL: ttl}); err != nil {
		return false, err
	}
	status, err := e.Writable()
	if err != nil {
		return false, err
	}
	notice := tagevict.Notice{Keys: []string{key}}
	msg, err := e.run.Do(ctx, runner.Call{
		Script: expireScript, Keys: e.shardOf(key, status).keys,
		Args: []string{e.channel, e.bus.Encode(notice), e.check(status), w.millis, key},
	})
	e.bus.Changed(notice, err)
	if err != nil {
		return false, err
	}
	return msg.AsBool()
}
