package goredis

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/auth"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/tasks"
)

// loginAgainEvery is how often an open connection logs in with the latest of a
// streaming provider's credentials. Providers renew a token well before it ends.
const loginAgainEvery = time.Minute

type credentialsFunc = func(rueidis.AuthCredentialsContext) (rueidis.AuthCredentials, error)

// credentials returns the credentials for each new connection, from the source
// that go-redis would choose. A subscription to a streaming provider ends with group.
func credentials(ctx context.Context, group *tasks.Group, o *redis.Options) (credentialsFunc, error) {
	get := func(context.Context) (user, password string, err error) { return o.Username, o.Password, nil }
	switch {
	case o.StreamingCredentialsProvider != nil:
		latest := &latestCredentials{}
		if err := latest.subscribe(ctx, group, o.StreamingCredentialsProvider); err != nil {
			return nil, err
		}
		get = latest.get
	case o.CredentialsProviderContext != nil:
		get = o.CredentialsProviderContext
	case o.CredentialsProvider != nil:
		get = func(context.Context) (user, password string, err error) {
			user, password = o.CredentialsProvider()
			return user, password, nil
		}
	}
	return func(rueidis.AuthCredentialsContext) (c rueidis.AuthCredentials, err error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), dialTimeout(o))
		defer cancel()
		if c.Username, c.Password, err = get(ctx); err != nil {
			return c, fmt.Errorf("get credentials: %w", err)
		}
		if c.Password == "" && !o.AuthEmptyPassword {
			c.Username = "" // go-redis does not log in then
		}
		if o.StreamingCredentialsProvider != nil {
			c.RefreshAfter = time.Now().Add(loginAgainEvery)
		}
		return c, nil
	}, nil
}

// latestCredentials listens to a streaming provider.
type latestCredentials struct {
	latest atomic.Pointer[auth.Credentials]
}

func (l *latestCredentials) subscribe(ctx context.Context, group *tasks.Group, provider auth.StreamingCredentialsProvider) (err error) {
	var first auth.Credentials
	var unsubscribe auth.UnsubscribeFunc
	if withContext, ok := provider.(auth.ContextStreamingCredentialsProvider); ok {
		first, unsubscribe, err = withContext.SubscribeWithContext(ctx, l)
	} else {
		first, unsubscribe, err = provider.Subscribe(l)
	}
	if err != nil {
		return fmt.Errorf("subscribe to StreamingCredentialsProvider: %w", err)
	}
	l.latest.CompareAndSwap(nil, &first) // OnNext may have brought newer ones already
	if unsubscribe != nil {
		group.Go(func() { <-group.Context().Done(); _ = unsubscribe() })
	}
	return nil
}

func (l *latestCredentials) OnNext(credentials auth.Credentials) { l.latest.Store(&credentials) }

// OnError keeps the last credentials. They work until they end, and then the
// server's refusal reaches the caller.
func (l *latestCredentials) OnError(error) {}

func (l *latestCredentials) get(context.Context) (user, password string, err error) {
	user, password = (*l.latest.Load()).BasicAuth()
	return user, password, nil
}
