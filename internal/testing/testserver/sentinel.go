package testserver

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"
)

// The name under which Sentinel knows the primary, and two sets of credentials
// of which neither works in the other's place.
const (
	MasterSet        = "cache"
	SentinelUser     = "watcher"
	SentinelPassword = "watcher-secret"
	DataUser         = "app"
	DataPassword     = "app-secret"
)

// Watched is a primary and its replicas under one Sentinel. Addr is the
// Sentinel's, Option goes through it, and Nodes[0] is the first primary.
type Watched struct {
	*Server
	admin rueidis.Client
}

// Sentinel starts a primary with that many replicas, each with args on its
// command line, and a Sentinel that admits only SentinelUser. The data nodes
// admit DataUser, and the default user too, so that Process.Do works.
//
// The Sentinel fails over only when Failover is called: on a busy machine, a
// short down-after time would start failovers of its own.
func Sentinel(t testing.TB, replicas int, args ...string) *Watched {
	t.Helper()
	server := Replicated(t, replicas, append([]string{"--user", DataUser, "on", ">" + DataPassword, "~*", "&*", "+@all"}, args...)...)
	w := &Watched{Server: server}
	w.Addr = launchSentinel(t, portOf(server.Addr), "port", fmt.Sprintf("user default off\nuser %s on >%s &* +@all", SentinelUser, SentinelPassword))
	w.Option = rueidis.ClientOption{
		InitAddress: []string{w.Addr}, DisableCache: true, Username: DataUser, Password: DataPassword,
		Sentinel: rueidis.SentinelOption{MasterSet: MasterSet, Username: SentinelUser, Password: SentinelPassword},
	}
	w.admin = Connect(t, rueidis.ClientOption{
		InitAddress: []string{w.Addr}, DisableCache: true, ForceSingleClient: true, Username: SentinelUser, Password: SentinelPassword,
	})
	// Short periods make a failover quick. Without the last setting, a pause
	// of two seconds would put Sentinel out of action for thirty.
	Do(t, w.admin, "SENTINEL", "DEBUG", "INFO-PERIOD", "100", "PUBLISH-PERIOD", "100", "TILT-TRIGGER", "600000")
	return w
}

// launchSentinel returns the address of a new Sentinel. Its port is the value of
// portSetting. It takes more lines of configuration, and more arguments.
func launchSentinel(t testing.TB, primaryPort, portSetting, lines string, args ...string) string {
	t.Helper()
	return launch(t, redisBinary(), "+monitor", func(p *Process) {
		p.Addr = FreeAddr()
		config := fmt.Sprintf(`bind %[1]s
port 0
%[2]s %[3]s
%[4]s
sentinel monitor %[5]s %[1]s %[6]s 1
sentinel down-after-milliseconds %[5]s 600000
`, host, portSetting, portOf(p.Addr), lines, MasterSet, primaryPort)
		p.args = append([]string{writeFile(t, p.Dir, "sentinel.conf", config), "--sentinel"}, args...)
	}).Addr
}

// Primary returns the node that Sentinel names as the primary.
func (w *Watched) Primary(t testing.TB) *Process {
	t.Helper()
	addr, _ := Do(t, w.admin, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", MasterSet).AsStrSlice()
	for _, node := range w.Nodes {
		if node.Addr == strings.Join(addr, ":") {
			return node
		}
	}
	t.Fatalf("Sentinel names %q, which is not one of its nodes", addr)
	return nil
}

// Failover has Sentinel promote a replica, and returns it once Sentinel has
// announced the switch. Kill the primary first to stage a crash. A primary that
// is left alive takes writes, and loses them, until Sentinel demotes it a moment
// later; AwaitFollowing waits for that.
func (w *Watched) Failover(t testing.TB) *Process {
	t.Helper()
	old := w.Primary(t)
	Eventually(t, "Sentinel has switched", func() bool {
		state, _ := Do(t, w.admin, "SENTINEL", "MASTER", MasterSet).AsStrMap()
		if net.JoinHostPort(state["ip"], state["port"]) != old.Addr {
			return true
		}
		// Sentinel refuses, or accepts and then aborts, while its news of the
		// replicas is old.
		if !strings.Contains(state["flags"], "failover_in_progress") {
			ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
			defer cancel()
			w.admin.Do(ctx, w.admin.B().SentinelFailover().Master(MasterSet).Build())
		}
		return false
	})
	return w.Primary(t)
}
