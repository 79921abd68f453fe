package main

import (
	"io"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

// This test stops short of connecting, since the default is no server of ours.
func TestTheServerComesFromTheFlagThenTheEnvironment(t *testing.T) {
	for want, c := range map[string]struct {
		args []string
		env  map[string]string
	}{
		"flag":                   {[]string{"--url", "flag"}, map[string]string{"TAGCTL_URL": "own", "REDIS_URL": "shared"}},
		"own":                    {nil, map[string]string{"TAGCTL_URL": "own", "REDIS_URL": "shared"}},
		"shared":                 {nil, map[string]string{"REDIS_URL": "shared"}},
		"redis://127.0.0.1:6379": {},
	} {
		a := newApp(nil, io.Discard, io.Discard, func(name string) string { return c.env[name] })
		if status := a.run(t.Context(), append([]string{"--version"}, c.args...)); status != statusDone || a.options.URL != want || a.namespace != "default" {
			t.Errorf("got status %d, %q and namespace %q; want %q", status, a.options.URL, a.namespace, want)
		}
	}
}

// works checks that a write and a purge succeed with the flags.
func (c *cli) works(flags ...string) {
	c.t.Helper()
	c.run(append([]string{"set", "k", "v", "--tag", "t"}, flags...)...)
	if deleted := c.purge(append([]string{"t"}, flags...)...); deleted != 1 {
		c.t.Errorf("with %q the purge deleted %d", flags, deleted)
	}
}

// refused checks for one line that names the address and the cause, and no password.
func (c *cli) refused(address, cause string, flags ...string) {
	c.t.Helper()
	if line := c.fails(statusFailed, append([]string{"purge", "t"}, flags...), address, cause); strings.Contains(line, "secret") {
		c.t.Errorf("the password is in %q", line)
	}
}

func passwordFile(t *testing.T, password string) string {
	path := filepath.Join(t.TempDir(), "password")
	if err := os.WriteFile(path, []byte(password+"\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestPasswordsAndACLUsers(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--requirepass", "a/secret@", "--user", "app", "on", ">app-secret", "~te:*", "&te:*", "+@all", "-@dangerous", "+info",
		"--user", "guest", "on", "nopass", "~*", "&*", "+@all")
	c := newCLI(t, server.Addr)
	c.works("--url", "redis://:a/secret@@"+server.Addr+"/3")
	c.works("--url", "redis://app@"+server.Addr, "--password-file", passwordFile(t, "app-secret"))
	c.works("--url", "redis://a%2Fsecret%40@"+server.Addr)
	c.works("--url", "redis://guest@"+server.Addr)
	c.refused(server.Addr, "WRONGPASS", "--url", "redis://wrong-secret@"+server.Addr)
	c.refused(server.Addr, "a password is required")
	c.refused(server.Addr, "WRONGPASS", "--url", "redis://app:wrong-secret@"+server.Addr)
	c.refused(server.Addr, "WRONGPASS", "--url", "redis://app@"+server.Addr, "--password-file", passwordFile(t, "app-secret "))
	c.refused(server.Addr, "DB index is out of range", "--url", "redis://app:app-secret@"+server.Addr+"/99")
}

func TestALoneUserIsNotTakenForTheDefaultOne(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--user", "reader", "on", "nopass", "~*", "&*", "+@all", "-set", "-mset")
	if got := newCLI(t, "redis://reader@"+server.Addr).try("", "set", "k", "v"); got.status != statusFailed {
		t.Errorf("a user who may not write: %+v", got)
	}
	newCLI(t, "redis://needless-password@"+server.Addr).run("set", "k", "v")
}

func TestAServerThatIsDownOrSilent(t *testing.T) {
	t.Parallel()
	proxy := testserver.NewProxy(t, redisKind.shared(t).Addr)
	proxy.Stall()
	newCLI(t, proxy.Addr).refused(proxy.Addr, "no answer within 200ms", "--timeout", "200ms")

	path := filepath.Join(t.TempDir(), "gone")
	newCLI(t, "unix://:secret@"+path).refused(path, "cannot connect")
}

func TestUnixSocket(t *testing.T) {
	t.Parallel()
	newCLI(t, "unix://"+testserver.Unix(t).Addr).works()
}

func TestTLS(t *testing.T) {
	t.Parallel()
	server := testserver.TLS(t)
	c := newCLI(t, "rediss://"+server.Addr)
	c.works("--tls-ca", server.CAFile, "--tls-cert", server.CertFile, "--tls-key", server.KeyFile)
	c.refused(server.Addr, "unknown authority", "--tls-cert", server.CertFile, "--tls-key", server.KeyFile)
	c.refused(server.Addr, "certificate", "--tls-ca", server.CAFile)
	c.refused(server.Addr, "rediss://", "--url", server.Addr)
	plain := server.Nodes[0].Addr
	c.refused(plain, "TLS", "--url", "rediss://"+plain, "--timeout", "500ms")
}

func TestParametersChooseTheDatabaseAndTLS(t *testing.T) {
	t.Parallel()
	server := testserver.TLS(t)
	query := url.Values{"tls": {"1"}, "dbindex": {"5"}, "ssl_ca_certs": {server.CAFile}, "ssl_certfile": {server.CertFile}, "ssl_keyfile": {server.KeyFile}}
	got := newCLI(t, "redis://"+server.Addr+"?"+query.Encode()+"&pool_size=9").try("", "set", "k", "v")
	if got.status != statusDone || !strings.Contains(got.stderr, "ignoring the parameter pool_size") {
		t.Errorf("%+v", got)
	}
	if keyspace, _ := server.Nodes[0].Do(t, "INFO", "keyspace").ToString(); !strings.Contains(keyspace, "db5:") || strings.Contains(keyspace, "db0:") {
		t.Errorf("the keys are in %s", keyspace)
	}
}

func TestATLSClusterThatAnnouncesAddressesUnderItsHostsCertificate(t *testing.T) {
	t.Parallel()
	server := testserver.TLSCluster(t)
	c := newCLI(t, "rediss://"+server.Addr)
	c.works("--tls-ca", server.CAFile)
	byAddress := strings.Replace(server.Addr, "localhost", "127.0.0.1", 1)
	c.refused(byAddress, "failed to verify certificate", "--tls-ca", server.CAFile, "--url", byAddress)
	c.works("--tls-ca", server.CAFile, "--url", byAddress+"?tls_server_name=localhost")
}

func TestSentinelAndReplicas(t *testing.T) {
	t.Parallel()
	server := testserver.Sentinel(t, 1)
	c := newCLI(t, "redis://"+testserver.DataUser+":"+testserver.DataPassword+"@"+server.Addr)
	via := func(master, password string, more ...string) []string {
		return append(more, "--sentinel-master", master, "--sentinel-user", testserver.SentinelUser, "--sentinel-password-file", passwordFile(t, password))
	}
	c.works(via(testserver.MasterSet, testserver.SentinelPassword)...)
	c.refused(server.Addr, "WRONGPASS", via(testserver.MasterSet, testserver.DataPassword)...)
	c.refused(server.Addr, "that name", via("other", testserver.SentinelPassword)...)
	c.refused(server.Addr, "it is a Sentinel", "--url", "redis://"+testserver.SentinelUser+":"+testserver.SentinelPassword+"@"+server.Addr)
	c.refused(server.Nodes[1].Addr, "it is a replica", "--url", server.Nodes[1].Addr)

	c.url = server.Nodes[0].Addr
	c.run("set", "k", "v", "--tag", "t")
	if deleted := c.purge("t", "--wait-replicas", "1", "--timeout", "1m"); deleted != 1 {
		t.Errorf("deleted %d", deleted)
	}
}

func TestAChangeThatNoReplicaConfirmsHasFailed(t *testing.T) {
	t.Parallel()
	for _, kind := range serverKinds {
		t.Run(kind.name, func(t *testing.T) {
			t.Parallel()
			c := newCLI(t, kind.shared(t).Addr)
			c.run("set", "k", "v", "--tag", "t")
			for command, says := range map[string]string{
				"purge": "safe to repeat the purge", "delete": "safe to repeat the delete",
				"bump": `"t" may not have been bumped, and repeating is safe`,
			} {
				// On a busy machine, so short a timeout can end an earlier step.
				testserver.Eventually(t, command+" says "+says, func() bool {
					got := c.try("", command, "t", "--wait-replicas", "1", "--timeout", "300ms")
					if got.status != statusFailed || got.stdout != "" {
						t.Fatalf("%s: %+v", command, got)
					}
					return strings.Contains(got.stderr, says)
				})
			}
		})
	}
}

func TestWithANodeDownTheOthersArePurgedAndTheStatusIsFailure(t *testing.T) {
	t.Parallel()
	server := testserver.Cluster(t)
	c := newCLI(t, server.Nodes[1].Addr)
	c.pipe(entryLines(100, "v"), "load", "-")
	server.Nodes[0].Kill() // it holds the record of the layout
	c.fails(statusFailed, []string{"purge", "all", "--max-entries", "100"}, "nothing was purged", "--max-entries none")
	// A warning comes first if that node holds the history too.
	said := regexp.MustCompile(`incomplete on 1 of 3 shards.*` + server.Nodes[0].Addr + `.*safe to repeat`)
	if got := c.try("", "purge", "all"); got.status != statusFailed || got.stdout != "" || !said.MatchString(got.stderr) {
		t.Errorf("got %+v", got)
	}
	for _, node := range server.Nodes[1:] {
		if left, _ := testserver.Do(t, node.Client(t), "KEYS", keyname.TagSets(c.namespace).Pattern(keyname.Entries)).AsStrSlice(); len(left) > 0 {
			t.Errorf("%s still has %q", node.Addr, left)
		}
	}
}

func TestAnAddressInTheWrongPlaceIsNotEchoedWithItsPassword(t *testing.T) {
	socket := t.TempDir() + "/none"
	c := newCLI(t, socket)
	for _, address := range []string{
		"unix://app:s3cret@" + socket, "unix://s3cret@" + socket, "unix://" + socket + "?pw=s3cret", "app:s3cret@" + socket,
		`unix://app:a "s3cret` + strings.Repeat("x", 100) + "@" + socket, "host=" + socket + " password=s3cret",
	} {
		for _, args := range [][]string{
			{address, "tags"}, {"tags", "-n", address}, {"tags", "-n" + address}, {"tags", "--timeout=" + address}, {"load", address}, {"tags", "-as3cret"},
		} {
			if got := c.onTerminal("", args...); got.status != statusUsage || strings.Contains(got.stderr, "s3cret") {
				t.Errorf("%q: %+v", args, got)
			}
		}
	}
}
