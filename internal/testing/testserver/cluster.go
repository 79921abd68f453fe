package testserver

import (
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/rueidis"
)

// Cluster starts a real Cluster of three primaries, with args added to each
// node's command line. It goes on serving when a node is down.
func Cluster(t testing.TB, args ...string) *Server {
	t.Helper()
	const primaries, slots = 3, 16384
	args = append([]string{"--cluster-enabled", "yes", "--cluster-require-full-coverage", "no"}, args...)
	var nodes []*Process
	var clients []rueidis.Client
	for i := range primaries {
		node := launch(t, args...)
		client := node.Client(t)
		Do(t, client, "CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(i*slots/primaries), strconv.Itoa((i+1)*slots/primaries-1))
		Do(t, client, "CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		for _, other := range nodes {
			host, port, _ := net.SplitHostPort(other.Addr)
			Do(t, client, "CLUSTER", "MEET", host, port, other.BusPort())
		}
		nodes, clients = append(nodes, node), append(clients, client)
	}
	for _, client := range clients {
		Eventually(t, "the cluster has formed", func() bool {
			info, _ := Do(t, client, "CLUSTER", "INFO").ToString()
			return strings.Contains(info, "cluster_state:ok") && strings.Contains(info, "cluster_slots_ok:16384")
		})
		client.Close()
	}
	return realServer(nodes)
}

// BusPort returns the port of the node's cluster bus.
func (p *Process) BusPort() string { return p.args[slices.Index(p.args, "--cluster-port")+1] }
