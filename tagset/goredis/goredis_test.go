package goredis

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/auth"
	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/tasks"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

func TestMain(m *testing.M) { testserver.VerifyNoLeaks(m) }

const user, password = testserver.DataUser, testserver.DataPassword

var withUser = []string{"--user", user, "on", ">" + password, "~*", "&*", "+@all"}

func bridge(t *testing.T, from redis.UniversalClient) rueidis.Client {
	t.Helper()
	t.Cleanup(func() { _ = from.Close() })
	client, err := NewClient(t.Context(), from)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	return client
}

// works checks that a store on the client can write and purge, and that the
// server's description of the connection has each of the fields.
func works(t *testing.T, client rueidis.Client, fields ...string) {
	t.Helper()
	store, err := tagset.New(t.Context(), client, tagset.Options{Namespace: testserver.Namespace(), Timeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	for _, key := range strings.Fields("a b c d e f g h") { // on every node of a Cluster
		if err := store.Set(t.Context(), key, []byte("v"), time.Hour, "t"); err != nil {
			t.Fatal(err)
		}
	}
	if n, err := store.Purge(t.Context(), "t"); n != 8 || err != nil {
		t.Errorf("purged %d, %v", n, err)
	}
	info, _ := testserver.Do(t, client, "CLIENT", "INFO").ToString()
	for _, field := range fields {
		if !slices.Contains(strings.Fields(info), field) {
			t.Errorf("want %s in %s", field, info)
		}
	}
}

// stream is a streaming credentials provider with one subscriber.
type stream struct {
	password     string
	listener     auth.CredentialsListener
	unsubscribed atomic.Int32
}

func (s *stream) Subscribe(listener auth.CredentialsListener) (auth.Credentials, auth.UnsubscribeFunc, error) {
	s.listener = listener
	return auth.NewBasicCredentials(user, s.password), func() error { s.unsubscribed.Add(1); return nil }, nil
}

// eachLogin runs test with each source of credentials. The sources that go-redis
// ranks lower are set too, and are wrong.
func eachLogin(t *testing.T, test func(t *testing.T, o *redis.UniversalOptions)) {
	plain := func(password string) func() (string, string) {
		return func() (string, string) { return user, password }
	}
	withContext := func(password string) func(context.Context) (string, string, error) {
		return func(ctx context.Context) (string, string, error) { return user, password, ctx.Err() }
	}
	for name, o := range map[string]*redis.UniversalOptions{
		"static":                       {Username: user, Password: password},
		"CredentialsProvider":          {Password: "wrong", CredentialsProvider: plain(password)},
		"CredentialsProviderContext":   {CredentialsProvider: plain("wrong"), CredentialsProviderContext: withContext(password)},
		"StreamingCredentialsProvider": {CredentialsProviderContext: withContext("wrong"), StreamingCredentialsProvider: &stream{password: password}},
	} {
		o.ClientName = "shop"
		t.Run(name, func(t *testing.T) { test(t, o) })
	}
}

func TestSingleServerWithTLS(t *testing.T) {
	t.Parallel()
	server := testserver.TLS(t, withUser...)
	eachLogin(t, func(t *testing.T, o *redis.UniversalOptions) {
		o.Addrs, o.TLSConfig, o.DB = []string{server.Addr}, server.Option.TLSConfig, 3
		works(t, bridge(t, redis.NewUniversalClient(o)), "user="+user, "db=3", "name=shop", "resp=3")
	})
}

func TestSentinelWithTLS(t *testing.T) {
	t.Parallel()
	server := testserver.TLSSentinel(t, withUser...)
	eachLogin(t, func(t *testing.T, o *redis.UniversalOptions) {
		o.Addrs, o.TLSConfig, o.DB = []string{server.Addr}, server.Option.TLSConfig, 3
		o.MasterName, o.SentinelPassword = testserver.MasterSet, testserver.SentinelPassword
		works(t, bridge(t, redis.NewUniversalClient(o)), "user="+user, "db=3", "name=shop")
	})
}

func TestClusterWithTLS(t *testing.T) {
	t.Parallel()
	server := testserver.TLSCluster(t, withUser...)
	eachLogin(t, func(t *testing.T, o *redis.UniversalOptions) {
		o.Addrs, o.TLSConfig, o.IsClusterMode = []string{server.Addr}, server.Option.TLSConfig, true
		works(t, bridge(t, redis.NewUniversalClient(o)), "user="+user, "name=shop")
	})
	dialer := &tls.Dialer{Config: server.Option.TLSConfig}
	works(t, bridge(t, redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{server.Addr}, Dialer: dialer.DialContext, Protocol: 2})), "resp=2")
	works(t, bridge(t, redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{server.Addr}, Dialer: dialer.DialContext})), "resp=3")
}

func TestADialThatTimesOutNamesItsOwnLimit(t *testing.T) {
	t.Parallel()
	hang := func(ctx context.Context, _, _ string) (net.Conn, error) { <-ctx.Done(); return nil, ctx.Err() }
	from := redis.NewClient(&redis.Options{Addr: "127.0.0.1:1", Dialer: hang, DialTimeout: time.Millisecond})
	defer from.Close()
	client, _ := NewClient(t.Context(), from)
	defer client.Close()
	_, err := tagset.New(t.Context(), client, tagset.Options{Namespace: "shop", Timeout: time.Minute})
	if !errors.Is(err, tagevict.ErrUnavailable) || !strings.Contains(err.Error(), "DialTimeout of 1ms") {
		t.Error(err)
	}
}

func TestOneServer(t *testing.T) {
	t.Parallel()
	server := testserver.Unix(t, append(withUser, "--user", "guest", "on", "nopass", "~*", "&*", "+@all")...)
	admin := server.Nodes[0]

	t.Run("a socket, and RESP2", func(t *testing.T) {
		works(t, bridge(t, redis.NewClient(&redis.Options{Addr: server.Addr, Protocol: 2})), "flags=U", "resp=2")
	})
	t.Run("a dialer", func(t *testing.T) {
		dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", server.Addr)
		}
		works(t, bridge(t, redis.NewClient(&redis.Options{Addr: admin.Addr, Dialer: dial})), "flags=U")
	})
	t.Run("a user without a password", func(t *testing.T) {
		works(t, bridge(t, redis.NewClient(&redis.Options{Addr: server.Addr, Username: "guest"})), "user=default")
		works(t, bridge(t, redis.NewClient(&redis.Options{Addr: server.Addr, Username: "guest", AuthEmptyPassword: true})), "user=guest")
	})
	t.Run("a provider that fails", func(t *testing.T) {
		sealed := errors.New("the vault is sealed")
		from := redis.NewClient(&redis.Options{Addr: server.Addr, CredentialsProviderContext: func(context.Context) (string, string, error) {
			return "", "", sealed
		}})
		defer from.Close()
		client, err := NewClient(t.Context(), from)
		if client != nil {
			client.Close()
		}
		if !errors.Is(err, sealed) {
			t.Error(err)
		}
	})
	t.Run("a Cluster client", func(t *testing.T) {
		from := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{admin.Addr}})
		defer from.Close()
		if client, err := NewClient(t.Context(), from); client != nil || err == nil || !strings.Contains(err.Error(), "no Cluster") {
			t.Error(err)
		}
	})
	t.Run("streamed credentials are renewed", func(t *testing.T) {
		provider := &stream{password: password}
		client := bridge(t, redis.NewClient(&redis.Options{Addr: server.Addr, StreamingCredentialsProvider: provider}))
		admin.Do(t, "ACL", "SETUSER", user, "resetpass", ">renewed")
		provider.listener.OnNext(auth.NewBasicCredentials(user, "renewed"))
		admin.Do(t, "CLIENT", "KILL", "USER", user)
		testserver.Eventually(t, "the client has logged in again", func() bool {
			return client.Do(t.Context(), client.B().Ping().Build()).Error() == nil
		})
		if client.Close(); provider.unsubscribed.Load() != 1 {
			t.Error("Close left the subscription")
		}
	})
}

func TestOpenConnectionsAreToldToRenewStreamedCredentials(t *testing.T) {
	group := tasks.New()
	defer group.Close()
	get, err := credentials(t.Context(), group, &redis.Options{StreamingCredentialsProvider: &stream{password: password}})
	if err != nil {
		t.Fatal(err)
	}
	if c, err := get(rueidis.AuthCredentialsContext{}); c.RefreshAfter.IsZero() || time.Until(c.RefreshAfter) > time.Minute || err != nil {
		t.Errorf("renewed at %v, %v", c.RefreshAfter, err)
	}
}

func TestAServerThatIsDownGivesAClientThatConnectsLater(t *testing.T) {
	t.Parallel()
	server := testserver.Unix(t)
	server.Nodes[0].Kill()
	from := redis.NewClient(&redis.Options{Addr: server.Addr})
	defer from.Close()
	client, err := NewClient(t.Context(), from)
	if client == nil || err == nil {
		t.Fatalf("got %v, %v", client, err)
	}
	defer client.Close()
	if err := server.Nodes[0].Start(); err != nil {
		t.Fatal(err)
	}
	works(t, client)
}

func TestSentinel(t *testing.T) {
	t.Parallel()
	server := testserver.Sentinel(t, 1)
	options := func(replicaOnly bool) *redis.FailoverOptions {
		return &redis.FailoverOptions{
			MasterName: testserver.MasterSet, SentinelAddrs: []string{server.Addr}, ReplicaOnly: replicaOnly,
			SentinelUsername: testserver.SentinelUser, SentinelPassword: testserver.SentinelPassword, Username: user, Password: password,
		}
	}
	// go-redis stays with the primary until the Sentinel has found a replica.
	testserver.Eventually(t, "ReplicaOnly is refused", func() bool {
		from := redis.NewFailoverClient(options(true))
		defer from.Close()
		client, err := NewClient(t.Context(), from)
		if client != nil {
			client.Close()
		}
		return errors.Is(err, tagevict.ErrInvalid) && strings.Contains(err.Error(), "ReplicaOnly")
	})

	// The former primary lives on, and cannot be demoted or made to drop its clients.
	client := bridge(t, redis.NewFailoverClient(options(false)))
	server.Nodes[0].Do(t, "ACL", "SETUSER", "default", "-client|kill", "-slaveof", "-replicaof")
	promoted := server.Failover(t)
	testserver.Eventually(t, "the client is on the new primary", func() bool {
		info, _ := client.Do(t.Context(), client.B().ClientInfo().Build()).ToString()
		return strings.Contains(info, "laddr="+promoted.Addr+" ")
	})
}
