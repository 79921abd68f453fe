package doctor

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

// node is what one server says about itself. What it keeps secret is empty.
type node struct {
	addr string
	run  *runner.Runner
	down error // it does not answer

	product, version string
	replica          bool

	info    map[string]string
	infoErr error
}

func askNodes(ctx context.Context, run *runner.Runner) (nodes []*node) {
	var wg sync.WaitGroup
	for addr, client := range run.Client().Nodes() {
		n := &node{addr: addr, run: runner.New(client, run.Timeout()), info: map[string]string{}}
		nodes = append(nodes, n)
		wg.Go(func() { n.ask(ctx) })
	}
	wg.Wait()
	slices.SortFunc(nodes, func(a, b *node) int { return cmp.Compare(a.addr, b.addr) })
	return nodes
}

// ask takes the version from HELLO, which no ACL can deny, rather than from INFO.
func (n *node) ask(ctx context.Context) {
	replies := n.run.DoAll(ctx, []runner.Call{{Command: "HELLO", Repeatable: true}, {Command: "INFO", Repeatable: true}})
	if errors.Is(replies[0].Err, tagevict.ErrUnavailable) {
		n.down = replies[0].Err
		return
	}
	if n.infoErr = replies[1].Err; n.infoErr == nil {
		text, _ := replies[1].Message.ToString()
		for line := range strings.Lines(text) {
			if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
				n.info[name] = value
			}
		}
	}
	hello, _ := replies[0].Message.AsMap()
	field := func(name string) string {
		value := hello[name]
		text, _ := value.ToString()
		return text
	}
	n.product = cmp.Or(field("server"), n.info["server_name"], "redis")
	n.version = cmp.Or(field("version"), n.info["valkey_version"], n.info["redis_version"])
	n.replica = field("role") == "replica" || n.info["role"] == "slave"
}

func (n *node) number(field string) int64 {
	value, _ := strconv.ParseInt(n.info[field], 10, 64)
	return value
}

// living returns the nodes that answer. Replicas are among them, since each can
// be promoted with the settings that it has.
func (x *exam) living() []*node {
	return slices.DeleteFunc(slices.Clone(x.nodes), func(n *node) bool { return n.down != nil })
}

func (x *exam) primaries() []*node {
	return slices.DeleteFunc(x.living(), func(n *node) bool { return n.replica })
}

// on names a node, if there is more than one.
func (x *exam) on(n *node) string {
	if len(x.nodes) == 1 {
		return ""
	}
	return " on " + n.addr
}
