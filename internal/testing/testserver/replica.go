package testserver

import (
	"strings"
	"testing"

	"github.com/redis/rueidis"
)

// Replicated starts a primary, which is Nodes[0], and that many replicas of it.
// args are added to the command line of each.
func Replicated(t testing.TB, replicas int, args ...string) *Server {
	t.Helper()
	nodes := []*Process{launchRedis(t, args...)}
	for range replicas {
		replica := launchRedis(t, args...)
		replica.Follow(t, nodes[0])
		nodes = append(nodes, replica)
	}
	return realServer(nodes)
}

// Follow makes the server a replica of primary, and waits until it is in step.
func (p *Process) Follow(t testing.TB, primary *Process) {
	t.Helper()
	p.Do(t, "REPLICAOF", host, portOf(primary.Addr))
	p.AwaitFollowing(t, primary)
}

// AwaitFollowing waits until the server is a replica of primary and counts
// towards a WAIT there.
func (p *Process) AwaitFollowing(t testing.TB, primary *Process) {
	t.Helper()
	own, other := p.Client(t), primary.Client(t)
	defer own.Close()
	defer other.Close()
	// An error is no failure: Sentinel drops the clients of a node that it demotes.
	says := func(client rueidis.Client, text string) bool {
		info, _ := client.Do(t.Context(), client.B().Info().Section("replication").Build()).ToString()
		return strings.Contains(info, text)
	}
	Eventually(t, p.Addr+" follows "+primary.Addr, func() bool {
		return says(own, "master_port:"+portOf(primary.Addr)+"\r\nmaster_link_status:up") && says(other, "port="+portOf(p.Addr)+",state=online")
	})
}

// AddReplica gives one primary of a Cluster a replica, appends it to Nodes, and
// waits until it is in step and known to every node. args are added to its
// command line.
func (s *Server) AddReplica(t testing.TB, primary *Process, args ...string) *Process {
	t.Helper()
	replica := launchNode(t, args...)
	replica.meet(t, s.Nodes)
	replica.AwaitView(t, primary, "master")
	replica.Do(t, "CLUSTER", "REPLICATE", primary.nodeID(t))
	replica.AwaitFollowing(t, primary)
	for _, node := range s.Nodes {
		node.AwaitView(t, replica, "slave")
	}
	s.Nodes = append(s.Nodes, replica)
	return replica
}

// TakeOver promotes a Cluster's replica at once. Like a failover after a crash,
// it does not wait for writes that the replica lacks. It needs no votes, so it
// works whether the primary is dead or alive.
func (p *Process) TakeOver(t testing.TB) {
	t.Helper()
	p.Do(t, "CLUSTER", "FAILOVER", "TAKEOVER")
}

// AwaitView waits until this node of a Cluster knows other in that role.
func (p *Process) AwaitView(t testing.TB, other *Process, role string) {
	t.Helper()
	client := p.Client(t)
	defer client.Close()
	Eventually(t, p.Addr+" knows "+other.Addr+" as a "+role, func() bool {
		nodes, _ := Do(t, client, "CLUSTER", "NODES").ToString()
		for line := range strings.Lines(nodes) {
			if fields := strings.Fields(line); len(fields) > 2 && strings.HasPrefix(fields[1], other.Addr+"@") && fields[2] == role {
				return true
			}
		}
		return false
	})
}

// Restart saves the server's data, kills it and starts it again. For a restart
// that loses the data, call Kill and Start.
func (p *Process) Restart(t testing.TB) {
	t.Helper()
	p.Do(t, "SAVE")
	p.Kill()
	if err := p.Start(); err != nil {
		t.Fatal(err)
	}
}

// Do runs one command on this node, over a connection of its own.
func (p *Process) Do(t testing.TB, words ...string) *rueidis.RedisMessage {
	t.Helper()
	client := p.Client(t)
	defer client.Close()
	return Do(t, client, words...)
}

// Info returns the fields of one section of INFO. client must be of one node.
func Info(t testing.TB, client rueidis.Client, section string) map[string]string {
	t.Helper()
	text, _ := Do(t, client, "INFO", section).ToString()
	fields := map[string]string{}
	for line := range strings.Lines(strings.TrimPrefix(text, "txt:")) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			fields[name] = value
		}
	}
	return fields
}
