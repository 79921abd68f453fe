package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/redis/support"
	"github.com/tagevict/tagevict/internal/store"
)

// ErrUnmigrated refuses a namespace of format 1 that may not be migrated.
var ErrUnmigrated = fmt.Errorf("%w: the namespace has format 1; run tagctl migrate, which stops older services from caching", store.ErrFormat)

var (
	probeScript   = runner.Load("store/probe.lua")
	migrateScript = runner.Load("store/migrate.lua")
)

// start checks the server, finds or makes the namespace, and puts the engine into use.
func (e *Engine) start(ctx context.Context) error {
	err := e.join(ctx)
	if errors.Is(err, epoch.ErrReplica) {
		err = fmt.Errorf("%w: %s", store.ErrUnsupported, epoch.ReplicaRemedy)
	}
	refusal := err
	if errors.Is(err, context.DeadlineExceeded) {
		refusal = fmt.Errorf("%w: no answer since the store was opened", store.ErrUnavailable)
	}
	if refusal != nil {
		e.offline.Store(&refusal)
	} else {
		e.offline.Store(nil)
	}
	return err
}

func (e *Engine) join(ctx context.Context) error {
	s, err := e.survey(ctx)
	if err != nil {
		return err
	}
	if err := e.checkServer(ctx, e.space.Shard(slices.Index(s.errs, nil))); err != nil {
		return err
	}
	var old record
	if s.errs[0] == nil {
		if old, err = e.readRecord(ctx); err != nil {
			return err
		}
	}
	switch {
	case old.format == "1" && (s.newest == keyname.Layout{} || s.newest == old.layout):
		if !e.config.Migrate || e.config.ReadOnly {
			return ErrUnmigrated
		}
		s.newest = old.layout
	case s.newest != keyname.Layout{}:
		old = record{}
	case s.errs[0] != nil:
		return s.errs[0]
	case old.format == "" && e.config.MustExist:
		return ErrNoStore
	default:
		shards := e.config.Shards
		if !e.run.Cluster() {
			shards = 1
		}
		if s.newest, err = e.Plan(ctx, shards); err != nil {
			return err
		}
		if e.config.ReadOnly {
			s.newest.Generation = 0 // it gives way to whatever a writer makes
		}
	}
	if n := len(s.newest.Shards()); e.run.Cluster() && e.config.Shards != 0 && e.config.Shards != n {
		return fmt.Errorf("%w: the namespace has %d shards, and Shards is %d; leave Shards at 0 to follow the namespace, or run tagctl reshard", store.ErrFormat, n, e.config.Shards)
	}
	if err := e.follow(ctx, s); err != nil {
		return err
	}
	if old.format == "1" {
		if err := e.migrate(ctx, old); err != nil {
			return fmt.Errorf("migrate from format 1: %w", err)
		}
	}
	return e.checkShards(ctx, s)
}

// checkShards checks the shards that answered the survey, and makes their states. On a
// Cluster, a store can do without some of them for a while.
func (e *Engine) checkShards(ctx context.Context, found survey) (err error) {
	for range 3 {
		errs := eachShard(e.view.Load().shards, func(_ int, s *shard) error {
			if s.index < len(found.errs) && found.errs[s.index] != nil {
				return found.errs[s.index]
			}
			return s.maintain(ctx, "")
		})
		if i := slices.IndexFunc(errs, func(err error) bool { return err != nil && (!unreachable(err) || errors.Is(err, epoch.ErrReplica)) }); i >= 0 && !e.outdated(errs[i]) {
			return errs[i]
		}
		if err = cmp.Or(errs...); !slices.ContainsFunc(errs, e.outdated) {
			if slices.Contains(errs, nil) && ctx.Err() == nil {
				return nil
			}
			return err
		}
		if err := e.discover(ctx); err != nil { // another store has made the namespace at the same time
			return err
		}
	}
	return err
}

// checkServer returns an error with the remedy, unless the server can do what the engine
// will ask of it.
func (e *Engine) checkServer(ctx context.Context, shard keyname.Shard) error {
	route := []string{string(shard)}
	msg, err := e.run.Do(ctx, runner.Call{Script: probeScript, Keys: route, Repeatable: true})
	if errors.Is(err, store.ErrUnsupported) {
		return fmt.Errorf("need Redis 7.0 or later, or Valkey, with Lua scripts: %w", err)
	}
	if err != nil {
		return err
	}
	answers, err := support.Ask(ctx, e.run, route, support.Scripts, epoch.Key(string(shard)), e.channel)
	if err != nil {
		return err
	}
	if missing := support.MissingNames(answers); len(missing) > 0 {
		return fmt.Errorf("%w: it lacks %s; the scripts need Redis 7.0 or later, or Valkey, with these commands neither disabled nor renamed",
			store.ErrUnsupported, strings.Join(missing, ", "))
	}
	if refusal, _ := msg.ToString(); refusal != "" && !runner.Denied(refusal) {
		return fmt.Errorf("%w: it refuses keys that a script has not declared (%s); allow them, on Dragonfly with --default_lua_flags=allow-undeclared-keys, or use Redis or Valkey",
			store.ErrUnsupported, refusal)
	}
	if denied := support.DeniedRights(answers); len(denied) > 0 && !e.config.ReadOnly {
		return fmt.Errorf("%w: the Redis user lacks %s, or the namespace's keys or channels; tagctl doctor has the rule", store.ErrDenied, strings.Join(denied, " "))
	}
	return e.run.CheckWait(ctx, e.config.WaitReplicas)
}

// record is the first shard's record. Only in format 1 does it have more than its format.
type record struct {
	format   string // "" if there is none
	layout   keyname.Layout
	evicting bool // tag sets may have been evicted since the last prune
}

func (e *Engine) readRecord(ctx context.Context) (r record, err error) {
	msg, err := e.run.Do(ctx, runner.Call{
		Command: "HMGET", Keys: []string{e.space.Record()}, Args: []string{"format", "shards", "evicting", "repaired"}, Repeatable: true,
	})
	fields, _ := msg.AsStrSlice()
	if len(fields) != 4 {
		return r, cmp.Or(err, errReply)
	}
	number := func(i int) float64 {
		n, _ := strconv.ParseFloat(fields[i], 64)
		return n
	}
	shards := int(number(1))
	switch r.format = fields[0]; {
	case r.format == "" || r.format == epoch.Format:
	case r.format == "1" && shards > 0 && store.MaxShards%shards == 0:
		r.layout, r.evicting = keyname.Even(1, shards), number(2) > 0 && number(2) >= number(3)
	default:
		return r, fmt.Errorf("%w: the namespace has format %.8q, and this program knows format %s", store.ErrFormat, r.format, epoch.Format)
	}
	return r, nil
}

// migrate adopts the entries of format 1 into the first epoch. It can be repeated, and run
// by several processes at once, until a shard's upkeep has replaced the record.
func (e *Engine) migrate(ctx context.Context, old record) error {
	return cmp.Or(eachShard(e.view.Load().shards, func(_ int, s *shard) error {
		if _, err := e.run.Do(ctx, runner.Call{Script: migrateScript, Keys: s.keys, Repeatable: true}); err != nil {
			return err
		}
		_, err := s.guard.Adopt(ctx, old.evicting)
		return err
	})...)
}
