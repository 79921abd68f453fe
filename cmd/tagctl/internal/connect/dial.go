package connect

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"

	"github.com/redis/rueidis"
)

// Dial connects. It gives up when the timeout has passed for each of the target's
// addresses. rueidis.NewClient takes no context, so ctx may not end it sooner.
func (t *Target) Dial(ctx context.Context) (rueidis.Client, error) {
	client, err := t.login(ctx)
	if err != nil {
		return nil, cmp.Or(ctx.Err(), t.explain(err))
	}
	return client, nil
}

// login dials. The lone word before a URL's "@" is tried as a password, and then,
// if the server refuses it or has no use for one, as a user who needs none. In the
// other order, a password would end up in the server's ACL LOG.
func (t *Target) login(ctx context.Context) (rueidis.Client, error) {
	client, err := t.dial(ctx)
	if !t.loneWord || err != nil && !denied(err) || err == nil && !t.takesAnyPassword(ctx, client) {
		return client, err
	}
	asUser := *t
	asUser.option.Username, asUser.option.Password = t.option.Password, ""
	userClient, userErr := asUser.dial(ctx)
	if userErr != nil {
		return client, err
	}
	if err == nil {
		client.Close()
	}
	return userClient, nil
}

// takesAnyPassword reports a default user without a password. The handshake lets
// that user in with any word, and only AUTH with one argument objects.
func (t *Target) takesAnyPassword(ctx context.Context, client rueidis.Client) bool {
	ctx, cancel := context.WithTimeout(ctx, t.option.Dialer.Timeout)
	defer cancel()
	_, refused := rueidis.IsRedisErr(client.Do(ctx, client.B().Auth().Password(t.option.Password).Build()).Error())
	return refused
}

func (t *Target) dial(ctx context.Context) (client rueidis.Client, err error) {
	if t.option.Sentinel.MasterSet != "" {
		return rueidis.NewClient(t.option)
	}
	for _, address := range t.option.InitAddress {
		if client, err = t.dialSeed(ctx, address); err == nil || ctx.Err() != nil {
			break
		}
	}
	return client, err
}

// dialSeed asks the server what it is. Left to itself, rueidis takes whatever
// answers CLUSTER SLOTS for a Cluster, as miniredis does, and a Cluster whose
// user may not ask for a single server.
func (t *Target) dialSeed(ctx context.Context, address string) (rueidis.Client, error) {
	option := t.option
	option.InitAddress, option.ForceSingleClient = []string{address}, true
	client, err := rueidis.NewClient(option)
	if err != nil {
		if client != nil { // a single client comes back even so
			client.Close()
		}
		return nil, err
	}
	mode, err := t.mode(ctx, client)
	if err == nil && mode == "standalone" {
		return client, nil
	}
	client.Close()
	switch {
	case err != nil:
		return nil, err
	case mode == "sentinel":
		return nil, errors.New("it is a Sentinel; name the primary with --sentinel-master")
	case mode == "standalone-replica":
		return nil, errors.New("it is a replica, which may lag and cannot be purged; use the primary's address")
	}
	option.ForceSingleClient = false
	if option.TLSConfig != nil && option.TLSConfig.ServerName == "" {
		seed, _, _ := net.SplitHostPort(address)
		option.DialCtxFn = dialNodeOf(seed)
	}
	if client, err = rueidis.NewClient(option); err != nil {
		return nil, err
	}
	if mode == "cluster" && client.Mode() != rueidis.ClientModeCluster {
		client.Close()
		return nil, errors.New("it is a Cluster node that does not list its slots; the user needs +cluster|slots and +cluster|shards")
	}
	return client, nil
}

// dialNodeOf dials the nodes of a TLS Cluster. Some services announce IP addresses
// under a certificate that names only the host that the user gave, so a node at
// such an address may prove either to be that address or to be that host.
func dialNodeOf(seed string) func(context.Context, string, *net.Dialer, *tls.Config) (net.Conn, error) {
	return func(ctx context.Context, address string, dialer *net.Dialer, config *tls.Config) (net.Conn, error) {
		if host, _, _ := net.SplitHostPort(address); net.ParseIP(host) != nil && net.ParseIP(seed) == nil {
			asSeed := config.Clone()
			asSeed.ServerName = seed
			conn, err := (&tls.Dialer{NetDialer: dialer, Config: asSeed}).DialContext(ctx, "tcp", address)
			if !errors.As(err, new(x509.HostnameError)) {
				return conn, err
			}
		}
		return (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext(ctx, "tcp", address)
	}
}

// mode returns "" for a server that does not say, such as a proxy.
func (t *Target) mode(ctx context.Context, client rueidis.Client) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, t.option.Dialer.Timeout)
	defer cancel()
	protocol := "3"
	if t.option.AlwaysRESP2 {
		protocol = "2"
	}
	hello, err := client.Do(ctx, client.B().Arbitrary("HELLO", protocol).Build()).AsMap()
	if _, refused := rueidis.IsRedisErr(err); refused && !denied(err) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	field := func(name string) string {
		value := hello[name]
		text, _ := value.ToString()
		return text
	}
	if field("mode") == "standalone" && field("role") == "replica" {
		return "standalone-replica", nil
	}
	return field("mode"), nil
}
