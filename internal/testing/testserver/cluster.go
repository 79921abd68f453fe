package testserver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"
)

const clusterPrimaries = 3

// ClusterArgs make a server a node of a Cluster that goes on serving when
// another node is down.
func ClusterArgs() []string {
	return []string{"--cluster-enabled", "yes", "--cluster-require-full-coverage", "no"}
}

// Cluster starts a real Cluster of three primaries, with args added to each
// node's command line.
func Cluster(t testing.TB, args ...string) *Server {
	t.Helper()
	nodes := make([]*Process, clusterPrimaries)
	for i := range nodes {
		nodes[i] = launch(t, append(ClusterArgs(), args...)...)
	}
	if err := FormCluster(nodes); err != nil {
		t.Fatal(err)
	}
	return realServer(nodes)
}

// FormCluster shares the slots evenly among nodes that were started with
// ClusterArgs, and waits until each of them serves.
func FormCluster(nodes []*Process) error {
	const slots = 16384
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	clients := make([]rueidis.Client, len(nodes))
	cluster := func(i int, words ...string) rueidis.RedisResult {
		return clients[i].Do(ctx, clients[i].B().Arbitrary("CLUSTER").Args(words...).Build())
	}
	for i, node := range nodes {
		client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{node.Addr}, DisableCache: true, ForceSingleClient: true})
		if err != nil {
			return fmt.Errorf("form a Cluster: %w", err)
		}
		defer client.Close()
		clients[i] = client
		err = errors.Join(
			cluster(i, "ADDSLOTSRANGE", strconv.Itoa(i*slots/len(nodes)), strconv.Itoa((i+1)*slots/len(nodes)-1)).Error(),
			cluster(i, "SET-CONFIG-EPOCH", strconv.Itoa(i+1)).Error())
		for _, other := range nodes[:i] {
			host, port, _ := net.SplitHostPort(other.Addr)
			err = errors.Join(err, cluster(i, "MEET", host, port, other.BusPort()).Error())
		}
		if err != nil {
			return fmt.Errorf("form a Cluster: %w", err)
		}
	}
	for i := range nodes {
		for ; ; time.Sleep(5 * time.Millisecond) {
			info, err := cluster(i, "INFO").ToString()
			if err != nil {
				return fmt.Errorf("wait for the Cluster to form: %w", err)
			}
			if strings.Contains(info, "cluster_state:ok") && strings.Contains(info, "cluster_slots_ok:16384") {
				break
			}
		}
	}
	return nil
}

// BusPort returns the port of the node's cluster bus.
func (p *Process) BusPort() string { return p.args[slices.Index(p.args, "--cluster-port")+1] }
