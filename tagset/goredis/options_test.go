package goredis

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/tagevict/tagevict"
)

// What becomes of each of go-redis's options. Those of FailoverOptions act through
// the Options of the client that it makes.
var (
	carried = strings.Fields(`
		Network Addr Addrs DB ClientName Protocol Dialer DialTimeout TLSConfig DisableIdentity DisableIndentity
		Username Password AuthEmptyPassword CredentialsProvider CredentialsProviderContext StreamingCredentialsProvider
		MasterName SentinelAddrs SentinelUsername SentinelPassword SentinelAuthEmptyPassword`)

	refused = strings.Fields(`OnConnect Limiter NewClient ClusterSlots ReadOnly RouteByLatency RouteRandomly ReplicaOnly`)

	ignored = map[string]string{
		"rueidis has one pipeline where go-redis has a pool": `
			PoolFIFO PoolSize PoolTimeout MinIdleConns MaxIdleConns MaxActiveConns MaxConcurrentDials ConnMaxIdleTime
			ReadBufferSize WriteBufferSize PipelineReadBufferSize PipelineWriteBufferSize PipelinePoolSize PipelineMinIdleConns
			AutoPipelineOptions`,
		"with a lifetime, rueidis may send a write twice": `ConnMaxLifetime ConnMaxLifetimeJitter ConnMaxLifetimeReapInterval`,
		"a store has its own timeout, and knows what is safe to retry": `
			ReadTimeout WriteTimeout ContextTimeoutEnabled MaxRetries MinRetryBackoff MaxRetryBackoff MaxRedirects
			DialerRetries DialerRetryTimeout DialerRetryBackoff`,
		"the memory tier does this job": `
			ClientSideCache ClientSideCacheConfig ClientSideCacheTrackingMode ClientSideCacheable ClientSideCacheStrategy
			ClientSideCacheRefreshOnInvalidate ClientSideCacheCoalesceMisses ClientSideCacheInvalidationBatchWindow`,
		"rueidis routes commands and follows the topology itself": `
			FailingTimeoutSeconds ClusterStateReloadInterval DisableRoutingPolicies ShardPicker CommandMetadata
			MaintNotificationsConfig NodeAddress`,
		"they concern go-redis's own replies, name and metrics": `UnstableResp3 PushNotificationProcessor IdentitySuffix OTelRecorder`,
		"they only qualify a refused option":                    `RouteByLatencyTolerance UseDisconnectedReplicas`,
	}
)

func TestEveryOptionIsCarriedOverRefusedOrKnowinglyIgnored(t *testing.T) {
	listed := slices.Concat(carried, refused)
	for _, names := range ignored {
		listed = append(listed, strings.Fields(names)...)
	}
	exists := map[string]bool{}
	for _, options := range []reflect.Type{reflect.TypeFor[redis.Options](), reflect.TypeFor[redis.FailoverOptions](), reflect.TypeFor[redis.ClusterOptions]()} {
		for field := range options.Fields() {
			if exists[field.Name] = true; field.IsExported() && !slices.Contains(listed, field.Name) {
				t.Errorf("go-redis has gained %s.%s: carry it over, refuse it, or say here why it can be ignored", options.Name(), field.Name)
			}
		}
	}
	for _, name := range listed {
		if !exists[name] {
			t.Errorf("go-redis no longer has %s", name)
		}
	}
}

type openLimiter struct{}

func (openLimiter) Allow() error       { return nil }
func (openLimiter) ReportResult(error) {}

// These clients are refused before anything is dialled. ReplicaOnly needs a server,
// and is in TestSentinel.
func TestWhatCannotBeCarriedOverIsNamed(t *testing.T) {
	socket := t.TempDir() + "/unused"
	onConnect := func(context.Context, *redis.Conn) error { return nil }
	cluster := func(o redis.ClusterOptions) redis.UniversalClient { return redis.NewClusterClient(&o) }
	for name, from := range map[string]redis.UniversalClient{
		"Limiter, OnConnect": redis.NewClient(&redis.Options{Addr: socket, OnConnect: onConnect, Limiter: openLimiter{}}),
		"OnConnect":          cluster(redis.ClusterOptions{OnConnect: onConnect}),
		"NewClient":          cluster(redis.ClusterOptions{NewClient: func(o *redis.Options) *redis.Client { return redis.NewClient(o) }}),
		"ReadOnly":           cluster(redis.ClusterOptions{ReadOnly: true}),
		"RouteByLatency":     cluster(redis.ClusterOptions{RouteByLatency: true}),
		"RouteRandomly":      cluster(redis.ClusterOptions{RouteRandomly: true}),
		"ClusterSlots":       cluster(redis.ClusterOptions{ClusterSlots: func(context.Context) ([]redis.ClusterSlot, error) { return nil, nil }}),
		"*redis.Ring":        redis.NewRing(&redis.RingOptions{}),
	} {
		if client, err := NewClient(t.Context(), from); client != nil || !errors.Is(err, tagevict.ErrInvalid) || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: got %v", name, err)
		}
		_ = from.Close()
	}
	for _, from := range []redis.UniversalClient{nil, (*redis.Client)(nil), (*redis.ClusterClient)(nil)} {
		if _, err := NewClient(t.Context(), from); !errors.Is(err, tagevict.ErrInvalid) {
			t.Errorf("a nil %T: got %v", from, err)
		}
	}
}
