package operator

import (
	"cmp"
	"context"
	"errors"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/engine"
	"github.com/tagevict/tagevict/internal/redis/entry"
	"github.com/tagevict/tagevict/internal/redis/keyname"
)

// Lazy is a namespace's lazy store in both its forms: the scripted one, and the
// one on package rediskv, which it reaches with Engine's client and options.
type Lazy struct {
	Engine *engine.Engine // opened with engine.Config.Attach
}

// Invalidate works on both forms, even if one fails. The scripted store may have
// been refilled from the one on rediskv meanwhile, so if that one is in use, the
// scripted store is invalidated again.
func (l Lazy) Invalidate(ctx context.Context, req tagevict.InvalidateRequest) (tagevict.InvalidateResult, error) {
	result, err := l.Engine.Invalidate(ctx, req)
	if errors.Is(err, tagevict.ErrInvalid) || !req.All && len(req.Keys)+len(req.Tags) == 0 {
		return result, err
	}
	used, backendErr := l.invalidateOnBackend(ctx, req)
	if err = cmp.Or(err, backendErr); used && err == nil {
		_, err = l.Engine.Invalidate(ctx, req)
	}
	return result, err
}

// Purge makes a Lazy a purge.Target. It counts nothing.
func (l Lazy) Purge(ctx context.Context, tags ...string) (int, error) {
	_, err := l.Invalidate(ctx, tagevict.InvalidateRequest{Tags: tags})
	return 0, err
}

// Clear is Purge for every entry.
func (l Lazy) Clear(ctx context.Context) (int, error) {
	_, err := l.Invalidate(ctx, tagevict.InvalidateRequest{All: true})
	return 0, err
}

// Exists reports whether either form has been used. It does not SCAN.
func (l Lazy) Exists(ctx context.Context) (bool, error) {
	if used, err := l.Engine.Exists(ctx); used || err != nil {
		return used, err
	}
	return l.backendInUse(ctx)
}

// tags visits the tags that have a marker, as there is no list of them. A tag
// may come twice, and the empty one is among them.
func (l Lazy) tags(ctx context.Context, visit func(tag string)) error {
	used, err := l.Engine.Exists(ctx)
	if used {
		err = l.Engine.Scan(ctx, l.Engine.Shards(), keyname.Markers, func(_ int, stored []string) error {
			for _, name := range stored {
				visit(entry.UserTag(name))
			}
			return nil
		})
	}
	if err != nil {
		return err
	}
	return l.backendTags(ctx, visit)
}
