package engine

import (
	"context"
	"fmt"
	"strconv"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

var recordScript = runner.Load("store/record.lua")

// record is the hash that holds a store's format and layout, and whether it
// needs a repair. scripts/store/record.lua describes its fields.
type record struct {
	format, shards     int // 0 if there is no record
	evicting, repaired int64
	now                int64 // the server's time when it was read
}

// The modes of record.lua.
const (
	readOnly       = "read"
	updateOnly     = "update"
	createOrUpdate = "create"
)

func (e *Engine) sendRecord(ctx context.Context, key, mode string, shards int, evicting string, repaired int64) (record, error) {
	if e.config.ReadOnly {
		mode = readOnly
	}
	msg, err := e.run.Do(ctx, runner.Call{
		Script: recordScript, Keys: []string{key}, Repeatable: true,
		Args: []string{mode, strconv.Itoa(entry.Version), strconv.Itoa(shards), evicting, strconv.FormatInt(repaired, 10)},
	})
	if err != nil {
		return record{}, err
	}
	reply, err := msg.AsIntSlice()
	if err != nil || len(reply) != 5 {
		return record{}, fmt.Errorf("%w: its scripts give wrong replies", tagevict.ErrUnsupported)
	}
	return record{format: int(reply[0]), shards: int(reply[1]), evicting: reply[2], repaired: reply[3], now: reply[4]}, nil
}

// renewRecord brings the record and s up to date with each other. evicts says
// that tag sets may have been evicted just now.
func (e *Engine) renewRecord(ctx context.Context, s *state, evicts bool, options refreshOptions) error {
	if !evicts && s.now == 0 {
		evicts = e.recordWasEvicted(ctx, s)
	}
	if !evicts && s.Policy == "" {
		options.repaired = 0
	}
	evicting := strconv.FormatInt(s.evicting, 10)
	if evicts {
		evicting = "now"
	}
	// On a Cluster, a missing record may have had another layout than ours.
	mode, layoutInDoubt := updateOnly, e.run.Cluster() && !s.confirmed
	if options.create && !layoutInDoubt {
		mode = createOrUpdate
	}
	found, err := e.sendRecord(ctx, e.space.Record(), mode, s.Shards, evicting, options.repaired)
	if err == nil && found.format == 0 && layoutInDoubt {
		if s.refusal = e.inferLayout(ctx, s); s.refusal != nil {
			return s.refusal
		}
		if options.create {
			found, err = e.sendRecord(ctx, e.space.Record(), createOrUpdate, s.Shards, evicting, options.repaired)
		}
	}
	if err != nil {
		return err
	}

	s.Recorded, s.now, s.repaired, s.refusal = found.format != 0, found.now, found.repaired, nil
	if s.evicting = max(s.evicting, found.evicting); evicts {
		s.evicting = max(s.evicting, s.now, s.repaired)
	}
	if s.evicting < s.repaired {
		s.evicting = 0
	}
	if s.Recorded {
		s.refusal = e.matchRecord(s, found)
		s.confirmed = s.refusal == nil
	}
	return s.refusal
}

// matchRecord makes a tool take the layout of a record, and refuses any other engine
// that disagrees with it.
func (e *Engine) matchRecord(s *state, found record) error {
	switch {
	case found.format != entry.Version:
		return fmt.Errorf("%w: the namespace has format %d, and this program knows format %d", tagevict.ErrFormat, found.format, entry.Version)
	case found.shards == s.Shards, e.config.Attach && keyname.ValidShards(found.shards):
		s.Shards = found.shards
		return nil
	}
	return fmt.Errorf("%w: the namespace is recorded with %d shards, and this client would use %d; %s", tagevict.ErrFormat, found.shards, s.Shards, layoutRemedy)
}

const layoutRemedy = "all its users must connect alike, as a Cluster or as a single server, and have the same Shards"

// copyRecord keeps a second record, half the slots away from the first, of a
// Cluster namespace that has fewer shards than the default. See inferLayout.
func (e *Engine) copyRecord(ctx context.Context, shards int) {
	if e.run.Cluster() && shards < keyname.ClusterShards {
		_, _ = e.sendRecord(ctx, e.space.RecordCopy(), createOrUpdate, shards, "0", 0) // the next refresh tries again
	}
}

// inferLayout stands in for a Cluster's record that is lost or out of reach. It
// refuses an engine with too many shards by the record's copy, and one with too
// few by the tags on the shards that it would leave out.
func (e *Engine) inferLayout(ctx context.Context, s *state) error {
	switch found, err := e.sendRecord(ctx, e.space.RecordCopy(), readOnly, s.Shards, "0", 0); {
	case err == nil && found.format != 0:
		return e.matchRecord(s, found)
	case err != nil && !e.config.Attach && s.Shards < keyname.ClusterShards:
		// If the namespace has more shards, this engine's purges would miss entries.
		return fmt.Errorf("neither the namespace's record nor its copy can be read to confirm Shards: %w", err)
	case e.hasTagsOutside(ctx, s.Shards):
		return fmt.Errorf("%w: the namespace's record is missing, and it has been used with more than %d shards; %s", tagevict.ErrFormat, s.Shards, layoutRemedy)
	}
	return nil
}

// recordWasEvicted reports a namespace that has tags and no record, on a server
// that has evicted keys: the policy that did it may have been changed since.
func (e *Engine) recordWasEvicted(ctx context.Context, s *state) bool {
	if !e.kind.hurtByEviction() || !s.nodes.anyEvicted() {
		return false
	}
	replies := e.run.DoAll(ctx, []runner.Call{
		{Command: "EXISTS", Keys: []string{e.space.Record()}, Repeatable: true},
		{Command: "EXISTS", Keys: []string{e.shards[0].name.Registry()}, Repeatable: true},
	})
	records, _ := replies[0].Message.AsInt64()
	registries, _ := replies[1].Message.AsInt64()
	return replies[0].Err == nil && records == 0 && registries == 1
}
