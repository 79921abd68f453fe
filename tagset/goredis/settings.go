package goredis

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
)

// failoverAddr is the Addr of a go-redis client that goes through Sentinels. Its
// Options show nothing else of them.
const failoverAddr = "FailoverClient"

// settings is what a go-redis client says about its servers.
type settings struct {
	addrs    []string
	node     redis.Options // how to connect to one of them
	cluster  bool
	failover *redis.Client // the client itself, if it goes through Sentinels
}

func settingsOf(from redis.UniversalClient) (settings, error) {
	switch from := from.(type) {
	case *redis.Client:
		if from != nil {
			return singleSettings(from)
		}
	case *redis.ClusterClient:
		if from != nil {
			return clusterSettings(from.Options())
		}
	case nil:
	default:
		return settings{}, fmt.Errorf("the client must be a *redis.Client or a *redis.ClusterClient, got %T", from)
	}
	return settings{}, errors.New("the client is nil")
}

func singleSettings(from *redis.Client) (settings, error) {
	o := from.Options()
	s := settings{addrs: []string{o.Addr}, node: *o}
	if o.Addr == failoverAddr {
		s.failover = from
	}
	return s, refuse(map[string]bool{"OnConnect": o.OnConnect != nil, "Limiter": o.Limiter != nil})
}

func clusterSettings(o *redis.ClusterOptions) (settings, error) {
	s := settings{addrs: slices.Clone(o.Addrs), cluster: true, node: redis.Options{
		Network: "tcp", Dialer: o.Dialer, DialTimeout: o.DialTimeout, TLSConfig: o.TLSConfig,
		Protocol: o.Protocol, ClientName: o.ClientName,
		DisableIdentity: o.DisableIdentity || o.DisableIndentity, //nolint:staticcheck // go-redis still obeys the misspelt one

		Username: o.Username, Password: o.Password, AuthEmptyPassword: o.AuthEmptyPassword,
		CredentialsProvider:          o.CredentialsProvider,
		CredentialsProviderContext:   o.CredentialsProviderContext,
		StreamingCredentialsProvider: o.StreamingCredentialsProvider,
	}}
	if o.Dialer == nil {
		s.node.Dialer = redis.NewDialer(&redis.Options{DialTimeout: o.DialTimeout, TLSConfig: o.TLSConfig})
	}
	return s, refuse(map[string]bool{
		"OnConnect": o.OnConnect != nil,
		// go-redis fills in its own constructor where none was given.
		"NewClient": reflect.ValueOf(o.NewClient).Pointer() != reflect.ValueOf(redis.NewClient).Pointer(),

		"ClusterSlots (which NewFailoverClusterClient sets)": o.ClusterSlots != nil,

		// A replica may still hold what was purged.
		"ReadOnly": o.ReadOnly, "RouteByLatency": o.RouteByLatency, "RouteRandomly": o.RouteRandomly,
	})
}

// refuse names the settings that are set.
func refuse(isSet map[string]bool) error {
	maps.DeleteFunc(isSet, func(_ string, set bool) bool { return !set })
	if len(isSet) == 0 {
		return nil
	}
	names := strings.Join(slices.Sorted(maps.Keys(isSet)), ", ")
	return fmt.Errorf("cannot carry over %s; pass a client made from a copy of the options without that", names)
}

// option has everything but the credentials.
func (s settings) option() rueidis.ClientOption {
	option := rueidis.ClientOption{
		InitAddress:       s.addrs,
		ForceSingleClient: !s.cluster,
		SelectDB:          s.node.DB,
		ClientName:        s.node.ClientName,
		AlwaysRESP2:       s.node.Protocol == 2,
		Dialer:            net.Dialer{Timeout: dialTimeout(&s.node)},
		DisableCache:      true,

		// In go-redis, TLS is the dialer's job.
		DialCtxFn: func(ctx context.Context, addr string, _ *net.Dialer, _ *tls.Config) (net.Conn, error) {
			return s.dial(ctx, addr)
		},
	}
	if s.node.DisableIdentity || s.node.DisableIndentity { //nolint:staticcheck // as above
		option.ClientSetInfo = rueidis.DisableClientSetInfo
	}
	return option
}

func dialTimeout(o *redis.Options) time.Duration {
	return cmp.Or(max(o.DialTimeout, 0), rueidis.DefaultDialTimeout)
}

func (s settings) dial(ctx context.Context, addr string) (net.Conn, error) {
	timeout := dialTimeout(&s.node)
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn, err := s.node.Dialer(limited, s.node.Network, addr)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		// A store would take the context's error for the end of its own Timeout.
		return nil, fmt.Errorf("no connection to %s within the DialTimeout of %v", addr, timeout)
	}
	return conn, err
}

// usesTLS reports whether connections are encrypted. A Dialer may see to that without
// a TLSConfig, which only a connection shows.
func (s settings) usesTLS(ctx context.Context) bool {
	if s.node.TLSConfig != nil {
		return true
	}
	for _, addr := range s.addrs {
		if conn, err := s.dial(ctx, addr); err == nil {
			_, encrypted := conn.(interface{ ConnectionState() tls.ConnectionState })
			_ = conn.Close()
			return encrypted
		}
	}
	return false
}
