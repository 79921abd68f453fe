package testserver

import (
	"context"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Reshard runs redis-cli --cluster reshard, which moves the lowest slots of one
// primary to another. A namespace's first shard is in slot 256.
func (s *Server) Reshard(t testing.TB, from, to *Process, slots int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	s.agree(t)
	cmd := exec.CommandContext(ctx, cli(t), "--cluster", "reshard", from.Addr, "--cluster-yes", "--cluster-pipeline", "100",
		"--cluster-from", from.nodeID(t), "--cluster-to", to.nodeID(t), "--cluster-slots", strconv.Itoa(slots))
	DieWithParent(cmd)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("reshard: %v\n%s", err, output[max(0, len(output)-2000):])
	}
}

// cli returns the redis-cli that came with the server binary.
func cli(t testing.TB) string {
	t.Helper()
	server, _ := exec.LookPath(redisBinary())
	for _, name := range []string{"redis-cli", "valkey-cli"} {
		if path, err := exec.LookPath(filepath.Join(filepath.Dir(server), name)); err == nil {
			return path
		}
	}
	Missing(t, "redis-cli (beside the server binary)")
	return ""
}

// agree waits until all nodes have one view of the slots, as redis-cli demands.
func (s *Server) agree(t testing.TB) {
	t.Helper()
	s.awaitEpoch(t)
	var findings []byte
	var err error
	defer func() {
		if err != nil {
			t.Logf("%s", findings)
		}
	}()
	Eventually(t, "the nodes agree on the slots", func() bool {
		findings, err = exec.Command(cli(t), "--cluster", "check", s.Nodes[0].Addr).CombinedOutput()
		return err == nil
	})
}

// awaitEpoch waits until all nodes know of the last move. One that takes a slot
// under an outdated epoch can lose it again to the old owner's gossip.
func (s *Server) awaitEpoch(t testing.TB) {
	t.Helper()
	Eventually(t, "the nodes have one epoch", func() bool {
		epochs := map[string]bool{}
		for _, node := range s.Nodes {
			info, _ := node.Do(t, "CLUSTER", "INFO").ToString()
			_, info, _ = strings.Cut(info, "cluster_current_epoch:")
			epoch, _, _ := strings.Cut(info, "\r")
			epochs[epoch] = true
		}
		return len(epochs) == 1
	})
}

func (p *Process) nodeID(t testing.TB) string {
	t.Helper()
	id, _ := p.Do(t, "CLUSTER", "MYID").ToString()
	return id
}

// SlotOf returns the slot of a key.
func (s *Server) SlotOf(t testing.TB, key string) int {
	t.Helper()
	slot, _ := s.Nodes[0].Do(t, "CLUSTER", "KEYSLOT", key).AsInt64()
	return int(slot)
}

// Owner returns the primary that claims a slot. All nodes must be up.
func (s *Server) Owner(t testing.TB, slot int) *Process {
	t.Helper()
	for _, node := range s.Nodes {
		table, _ := node.Do(t, "CLUSTER", "NODES").ToString()
		for line := range strings.Lines(table) {
			fields := strings.Fields(line)
			if len(fields) < 9 || !strings.Contains(fields[2], "myself,master") {
				continue
			}
			for _, span := range fields[8:] {
				first, last, isRange := strings.Cut(span, "-")
				if !isRange {
					last = first
				}
				low, err := strconv.Atoi(first)
				if high, _ := strconv.Atoi(last); err == nil && low <= slot && slot <= high {
					return node
				}
			}
		}
	}
	t.Fatalf("no node owns slot %d", slot)
	return nil
}

// Move is a slot on its way from one primary to another.
type Move struct {
	From, To    *Process
	Moved, Left int // how many of its keys are on To and on From

	server *Server
	slot   string
}

// HalfMove starts to move the slot of key to the next primary, migrates half of
// its keys, rounded up, and leaves it so until Finish.
func (s *Server) HalfMove(t testing.TB, key string) *Move {
	t.Helper()
	s.awaitEpoch(t)
	slot := s.SlotOf(t, key)
	m := &Move{From: s.Owner(t, slot), To: s.Nodes[0], server: s, slot: strconv.Itoa(slot)}
	for i, node := range s.Nodes[:2] {
		if node == m.From {
			m.To = s.Nodes[i+1]
		}
	}
	source, target := m.From.nodeID(t), m.To.nodeID(t)
	m.To.Do(t, "CLUSTER", "SETSLOT", m.slot, "IMPORTING", source)
	m.From.Do(t, "CLUSTER", "SETSLOT", m.slot, "MIGRATING", target)
	total, _ := m.From.Do(t, "CLUSTER", "COUNTKEYSINSLOT", m.slot).AsInt64()
	m.Left = int(total)
	m.migrate(t, (m.Left+1)/2)
	return m
}

// migrate moves up to n keys and returns how many it found.
func (m *Move) migrate(t testing.TB, n int) int {
	t.Helper()
	keys, _ := m.From.Do(t, "CLUSTER", "GETKEYSINSLOT", m.slot, strconv.Itoa(n)).AsStrSlice()
	if len(keys) > 0 {
		m.From.Do(t, append([]string{"MIGRATE", host, portOf(m.To.Addr), "", "0", "30000", "KEYS"}, keys...)...)
	}
	m.Moved, m.Left = m.Moved+len(keys), max(m.Left-len(keys), 0)
	return len(keys)
}

// Finish migrates the remaining keys and hands the slot over.
func (m *Move) Finish(t testing.TB) {
	t.Helper()
	for m.migrate(t, 1000) > 0 {
	}
	target := m.To.nodeID(t)
	// The new owner must know first, or the two would send clients to each other.
	m.To.Do(t, "CLUSTER", "SETSLOT", m.slot, "NODE", target)
	for _, node := range m.server.Nodes[:3] {
		if node != m.To {
			node.Do(t, "CLUSTER", "SETSLOT", m.slot, "NODE", target)
		}
	}
}
