package doctor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/operator"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/epoch"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/walk"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/display"
	"github.com/tagevict/tagevict/purge"
)

const (
	// hugeTag is the size from which a purge takes long enough to notice.
	hugeTag = 100_000

	// deadAllowance is how many dead memberships a shard may have beyond its
	// share before they are worth a word.
	deadAllowance = 100

	// farBehind is more events than a working consumer has waiting after an
	// ordinary burst.
	farBehind = 1000
)

// format has a finding for each store in use, and keeps a mistyped namespace from
// looking like a healthy one.
func (x *exam) format(ctx context.Context) error {
	before := len(x.findings)
	for _, kind := range []operator.Kinds{operator.TagSets, operator.Lazy} {
		stores, err := x.ns.Stores(ctx, kind)
		switch shards := len(stores.Status().Layout.Shards()); {
		case errors.Is(err, engine.ErrUnmigrated):
			_ = x.find(Danger, "Upgrade the services, which migrate it, or run "+x.command("migrate")+". Until then, purge with their release of tagctl.", "%s: it has format 1", kind)
		case errors.Is(err, store.ErrFormat):
			_ = x.find(Danger, "Use the release of tagctl that the services use.", "%s: %v", kind, err)
		case err != nil:
			return err
		case shards > 0:
			_ = x.find(OK, "", "%s: format %s, %s", kind, epoch.Format, count(shards, "shard", "shards"))
		}
	}
	if len(x.findings) > before {
		return nil
	}
	if missing, ok := errors.AsType[*operator.MissingError](x.ns.Require(ctx)); ok && missing.Mistyped {
		return x.find(Warning, "Check the spelling of --namespace.", "%v", missing)
	}
	return x.find(OK, "", "the namespace has no store with shards yet")
}

func (x *exam) purgeLog(ctx context.Context) error {
	if x.unreadable != nil {
		return x.unreadable
	}
	log, err := x.stores.FullestPurgeLog(ctx)
	if err != nil {
		return err
	}
	size := fmt.Sprintf("it holds %d of at most %d purged tags and deleted keys", log.Size, engine.PurgeLogLimit)
	if !log.NearLimit() {
		return x.find(OK, "", "%s", size)
	}
	return x.find(Warning, "Purge fewer tags and delete fewer keys a second, shorten HoldOff, or split the namespace in several.",
		"%s, all from the last %v; once it is full, a load is not cached if it and HoldOff take longer than the log reaches back", size, log.Reach.Round(time.Second/10))
}

func (x *exam) deadMembers(context.Context) error {
	stats, err := x.survey()
	if err != nil {
		return err
	}
	dead, all := stats.DeadMembers, stats.Members
	status, remedy := OK, ""
	if dead > 2*(all-dead)+deadAllowance*len(x.ns.Shards()) {
		status, remedy = Warning, "Writes sweep them as they go. If writes have stopped or slowed, run "+x.command("prune")+"."
	}
	return x.find(status, remedy, "%d of %s dead (%d%%)", dead, count(all, "membership", "memberships"), dead*100/max(all, 1))
}

// orphans is a danger only if plain reads would serve them.
func (x *exam) orphans(context.Context) error {
	stats, err := x.survey()
	found := fmt.Sprintf("%d of %s missing from a tag's set", stats.Orphans, count(stats.Entries, "entry", "entries"))
	prune := "Run " + x.command("prune") + ", which deletes them"
	switch {
	case err != nil:
		return err
	case stats.Orphans == 0:
		return x.find(OK, "", "%s", found)
	case x.stores.Status().Verified:
		return x.find(Warning, prune+", or let them expire.", "%s; verified reads miss them, so they only take memory", found)
	}
	return x.find(Danger, prune+". Then find out what removed the sets, or use ReadVerified.", "%s; reads are plain, so they are served after their purge", found)
}

func (x *exam) largestTags(context.Context) error {
	stats, err := x.survey()
	var tags []string
	for _, tag := range stats.Largest {
		tags = append(tags, fmt.Sprintf("%s (%d)", display.Name(tag.Name), tag.Live))
	}
	switch {
	case err != nil:
		return err
	case len(tags) == 0:
		return x.find(OK, "", "no tag has a live entry")
	case stats.Largest[0].Live < hugeTag:
		return x.find(OK, "", "%s", strings.Join(tags, ", "))
	}
	return x.find(Warning, "A purge takes time in proportion to its tag, and refuses the tag's fills meanwhile. If such a tag is purged often, use the lazy store or versioned keys.",
		"%s", strings.Join(tags, ", "))
}

// balance compares each primary's part of the shards with an even one.
func (x *exam) balance(ctx context.Context) error {
	stats, err := x.survey()
	layout := x.stores.Status().Layout.Shards()
	switch {
	case err != nil:
		return err
	case !x.ns.Runner.Cluster():
		return x.find(OK, "", "one server holds %s", count(stats.Entries, "entry", "entries"))
	case len(layout) == 0:
		return nil
	}
	owners, err := x.stores.Sharded().Owners(ctx)
	if err != nil {
		return err
	}
	shards, entries := map[string]int{}, map[string]int{}
	for i, owner := range owners {
		if shards[owner] += 0; slices.Contains(layout, i) {
			shards[owner]++
		}
		entries[owner] += stats.PerShard[i]
	}
	status, remedy, parts := OK, "", []string(nil)
	for _, owner := range slices.Sorted(maps.Keys(shards)) {
		parts = append(parts, fmt.Sprintf("%s has %s and %s", owner, count(shards[owner], "shard", "shards"), count(entries[owner], "entry", "entries")))
		if shards[owner] == 0 || 2*shards[owner]*len(shards) > 3*len(layout) {
			status, remedy = Warning, "Run "+x.command("reshard")+" to spread the namespace over today's primaries. That empties the cache."
		}
	}
	if status == OK && len(layout) >= 4*len(shards) {
		remedy = "A purge visits every shard, so it is faster after " + x.command("reshard") + ". That empties the cache."
	}
	return x.find(status, remedy, "%s", strings.Join(parts, "; "))
}

// streams has a finding for each consumer group of each event stream. Streams
// belong to the server, not to a namespace.
func (x *exam) streams(ctx context.Context) error {
	var names []string
	err := walk.EveryNode(ctx, x.ns.Runner, strings.TrimSuffix(keyname.StreamsPattern, "*"), func(key string) {
		name, _ := keyname.StreamOf(key)
		if valid, err := limits.Namespace(name); err == nil && valid == name {
			names = append(names, name)
		}
	})
	for _, name := range limits.Distinct(names) {
		x.unknown(x.stream(ctx, name))
	}
	return err
}

func (x *exam) stream(ctx context.Context, name string) error {
	stream, err := purge.NewStream(x.ns.Runner.Client(), purge.StreamOptions{Name: name, Timeout: x.ns.Runner.Timeout()})
	if err != nil {
		return err
	}
	groups, err := stream.Groups(ctx)
	if err == nil && len(groups) == 0 {
		return x.find(Warning, "Start a consumer, such as 'tagctl serve --stream --group NAME'.", "stream %s has no consumer group, so its events purge nothing", name)
	}
	for _, g := range groups {
		lag := fmt.Sprintf("group %s of stream %s: lag %d, %d pending, %s", display.Name(g.Name), name, g.Lag, g.Pending, count(g.Consumers, "consumer", "consumers"))
		switch {
		case g.Gap:
			_ = x.find(Danger, "Start one of its consumers, which then clears its cache. Raise MaxLen if consumers can be away for this long.",
				"%s; it has lost events, so its cache may be stale", lag)
		case g.Lag+g.Pending >= farBehind:
			_ = x.find(Warning, "Check that its consumers run and that their purges succeed, or add a consumer.", "%s", lag)
		default:
			_ = x.find(OK, "", "%s", lag)
		}
	}
	return err
}
