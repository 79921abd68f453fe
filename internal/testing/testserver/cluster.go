package testserver

import (
	"slices"
	"strconv"
	"strings"
	"testing"
)

// Cluster starts a real Cluster of three primaries, with args added to each
// node's command line. It goes on serving when a node is down.
func Cluster(t testing.TB, args ...string) *Server {
	t.Helper()
	const primaries, slots = 3, 16384
	var nodes []*Process
	for i := range primaries {
		node := launchNode(t, args...)
		node.Do(t, "CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(i*slots/primaries), strconv.Itoa((i+1)*slots/primaries-1))
		node.Do(t, "CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		node.meet(t, nodes)
		nodes = append(nodes, node)
	}
	for _, node := range nodes {
		client := node.Client(t)
		Eventually(t, "the Cluster has formed", func() bool {
			info, _ := Do(t, client, "CLUSTER", "INFO").ToString()
			return strings.Contains(info, "cluster_state:ok") && strings.Contains(info, "cluster_slots_ok:16384")
		})
		client.Close()
	}
	return realServer(nodes)
}

func launchNode(t testing.TB, args ...string) *Process {
	t.Helper()
	return launchRedis(t, append([]string{"--cluster-enabled", "yes", "--cluster-require-full-coverage", "no"}, args...)...)
}

// meet introduces the node to each of the others, which is quicker than gossip.
func (p *Process) meet(t testing.TB, others []*Process) {
	t.Helper()
	for _, other := range others {
		busPort := other.args[slices.Index(other.args, "--cluster-port")+1]
		p.Do(t, "CLUSTER", "MEET", host, portOf(other.Addr), busPort)
	}
}
