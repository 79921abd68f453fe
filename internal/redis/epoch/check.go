package epoch

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/tagevict/tagevict/internal/redis/runner"
)

var updateScript = runner.Load("store/epoch.lua")

// update is a change to a shard's state.
type update struct {
	epoch    string // the epoch to begin, or ""
	loss     string // why the shard may have lost changes, or ""
	evicting bool   // keys without a TTL may have been evicted
	repaired int64  // a value of State.Evicting that can be cleared
}

// newEpoch returns a random epoch other than First.
func newEpoch() string { return fmt.Sprintf("%08x", 1+rand.Uint32N(1<<32-1)) }

// check completes c, and brings the state into line with the server that c's
// connection leads to. Its error is one for Runner.Retry.
func (g *Guard) check(step context.Context, c *Checked, wanted update) error {
	highest := g.highest.Load()
	c.at = time.Now()
	// On a Cluster, the first command's key chooses the node.
	if err := g.send(step, c, runner.Call{Command: "GET", Keys: []string{g.key}}); err != nil {
		return err
	}
	if last := g.Last(); c.conn == last.conn && c.Clock < highest && !last.Void {
		return errCheckAgain // the connection may lead to a primary that has been replaced
	}
	if err := g.checkServer(step, c); err != nil {
		return err
	}
	if c.replicas = c.Server.Int("connected_slaves"); c.Server.Run() == g.Last().Server.Run() {
		c.replicas = max(c.replicas, g.Last().replicas)
	}
	if c.ID != "" && c.Layout != g.config.Layout {
		return runner.Final(ErrChanged)
	}
	u := g.judge(step, c, highest, wanted)
	if g.config.ReadOnly {
		c.Void = u.epoch != ""
	} else if u != (update{}) || c.Run != c.Server.Run() || c.Replication != c.Server.replication() {
		if err := g.apply(step, c, highest, u); err != nil {
			return err
		}
	}
	if c.Epoch != g.Last().Epoch {
		g.changed.Store(nil)
	}
	if c.ID != g.Last().ID || c.Clock < highest {
		g.highest.Store(c.Clock) // another server's clock may be slower
	}
	var err error
	if g.config.Confirm != nil && !c.Void {
		err = g.config.Confirm(step, c.State)
	}
	// A state that went with its layout is no loss.
	if u.loss != "" && !g.config.ReadOnly && !errors.Is(err, ErrChanged) {
		g.report(step, u)
	}
	return runner.Final(err)
}

// send makes a call whose reply is the state.
func (g *Guard) send(step context.Context, c *Checked, call runner.Call) error {
	replies, err := g.config.Runner.DoOn(step, c.conn, call)
	if err != nil {
		return err
	}
	c.State, err = stateIn(&replies[0])
	return runner.Final(err)
}

// checkServer refuses a server that may not have the latest changes.
func (g *Guard) checkServer(step context.Context, c *Checked) (err error) {
	if c.Server, err = describe(step, g.config.Runner, c.conn); err != nil {
		return err
	}
	replicas, needsReplicas := c.Server.Info["min_slaves_good_slaves"]
	switch {
	case c.Server.replica():
		if g.config.Runner.Cluster() && g.Last().ID != "" && !g.config.ReadOnly {
			// A demoted node answers the reads of a client that has SendToReplicas. A write is
			// redirected, which makes that client look for the primary.
			if err := g.writeNothing(step, c); err != nil {
				return err
			}
		}
		return runner.Final(ErrReplica)
	case c.Server.Info["run_id"] == "" && !c.Server.Emulated && !g.config.KeepAfterRollback:
		return runner.Final(errNoRun)
	case replicas == "0":
		return runner.Final(errCutOff)
	case needsReplicas && !g.config.ReadOnly:
		// INFO does not say how many it needs, but a write shows whether it has them.
		if err = g.writeNothing(step, c); err != nil && strings.HasPrefix(err.Error(), "NOREPLICAS") {
			return runner.Final(errCutOff)
		}
	}
	return err
}

// writeNothing sends a write that changes nothing, to see whether the server takes it.
func (g *Guard) writeNothing(step context.Context, c *Checked) error {
	_, err := g.config.Runner.DoOn(step, c.conn, runner.Call{Command: "UNLINK", Keys: []string{g.config.Prefix}})
	return err
}

// judge decides what must change in the state. highest is a clock that was seen
// before the state was read.
func (g *Guard) judge(step context.Context, c *Checked, highest int64, wanted update) (u update) {
	last := g.Last()
	switch {
	case c.ID == "":
		if last.ID != "" {
			u.loss = "its state is gone: the server was emptied, or has evicted the key"
		}
	case last.Void && c.ID == last.ID:
		u.loss = "no writer has checked it since it was found to have gone back"
	case c.Run != c.Server.Run() && !g.moved(step, c) && !g.failedOverWhole(c):
		u.loss = "the server has restarted or been replaced"
	case c.Clock < highest && (c.Epoch == last.Epoch || c.Run == last.Run):
		u.loss = "its clock is behind one that was seen before"
	case c.Epoch == First && last.ID != "" && c.Began != last.Began:
		u.loss = "it has been migrated again, from older data"
	case c.Run != last.Run && c.Epoch != last.Epoch && g.changedWithin(c.age()):
		u.loss = "a change went to the former primary after this one had taken over"
	}
	switch {
	case c.ID == "" && wanted.epoch != "":
		u.epoch = wanted.epoch
	case c.ID == "" || u.loss != "" && !g.config.KeepAfterRollback:
		u.epoch = newEpoch()
	}
	u.evicting = wanted.evicting || c.Server.mayHaveEvictedAnyKey(last.Server)
	u.repaired = wanted.repaired
	return u
}

// failedOverWhole reports the promotion of a replica that, by WaitReplicas, holds
// every change that was acknowledged.
func (g *Guard) failedOverWhole(c *Checked) bool {
	return int64(g.config.WaitReplicas) >= max(g.Last().replicas, 1) && c.Server.promotedFrom(c.Replication)
}

// age returns how long ago the epoch began.
func (c *Checked) age() time.Duration {
	return time.Duration(c.Server.Int("server_time_usec")+c.Skew-c.Began) * time.Microsecond
}

// moved reports that the shard's slot has gone from one primary to another, which
// loses nothing. Both must have been in their runs since the last check.
func (g *Guard) moved(step context.Context, c *Checked) bool {
	last := g.Last()
	since := time.Since(last.at)
	if !g.config.Runner.Cluster() || last.Void || last.Server.Run() != c.Run ||
		time.Duration(c.Server.Int("uptime_in_seconds"))*time.Second < since {
		return false
	}
	// INFO does not say when a server was promoted. If it ever was, the time since
	// the last check must be too short for a move and then a failover.
	if c.Server.promotedFrom(c.Replication) || c.Server.Int("total_net_repl_input_bytes") > 0 && since > 2*CheckEvery {
		return false
	}
	nodes := g.config.Runner.Client().Nodes()
	ctx, cancel := context.WithTimeout(step, g.config.Runner.Timeout()/4) // a node may be down
	defer cancel()
	answers := make(chan bool, len(nodes))
	for _, node := range nodes {
		g.tasks.Go(func() {
			text, _ := node.Do(ctx, node.B().Arbitrary("INFO").Build()).ToString()
			former := Server{Info: runner.ParseInfo(text)}
			answers <- former.Run() == last.Server.Run() && !former.replica()
		})
	}
	for range nodes {
		if <-answers {
			return true
		}
	}
	return false
}

// apply changes the state, unless another process has been quicker.
func (g *Guard) apply(step context.Context, c *Checked, highest int64, u update) error {
	evicting := strconv.FormatInt(u.repaired, 10)
	if u.evicting {
		evicting = "now"
	}
	err := g.send(step, c, runner.Call{Script: updateScript, Keys: ScriptKeys(g.config.Prefix), Args: []string{
		c.ID, g.config.Layout, u.epoch, c.Server.Run(), c.Server.replication(), strconv.FormatInt(highest, 10), evicting, runner.Flag(u.loss != ""),
	}})
	if IsStale(err) {
		return errCheckAgain
	}
	return err
}

func (g *Guard) report(ctx context.Context, u update) {
	message := "tagevict: Redis may have lost purges, so a shard starts empty"
	if u.epoch == "" {
		message = "tagevict: Redis may have lost purges, and KeepAfterRollback keeps a shard's entries"
	}
	g.config.Logger.WarnContext(ctx, message, "shard", g.config.Prefix, "reason", u.loss)
	g.rollbacks.Add(ctx, 1)
	if g.config.Lost != nil {
		g.config.Lost(ctx, u.loss)
	}
}
