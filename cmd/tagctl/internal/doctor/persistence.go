package doctor

import (
	"context"
	"errors"

	"github.com/tagevict/tagevict/internal/redis/runner"
)

// persistence reports on the primary whose restart would undo the most purges.
// A replica that restarts takes its primary's data.
func (x *exam) persistence(ctx context.Context) Finding {
	var findings []Finding
	for _, n := range x.primaries() {
		findings = append(findings, x.restartOf(ctx, n))
	}
	for _, finding := range findings {
		if finding.Status == Worst(findings) {
			return finding
		}
	}
	return unknown("persistence", errors.New("no primary answers"))
}

func (x *exam) restartOf(ctx context.Context, n *node) Finding {
	const check = "persistence"
	purgeAll := x.command("purge --all")
	remedy := `Set 'save ""' and delete the snapshot file, or set 'appendonly yes' with 'appendfsync always'. Otherwise run ` + purgeAll + " after each restart."
	schedule, scheduleKnown := n.setting(ctx, "save")
	appendOnly, _ := n.setting(ctx, "appendonly")
	hasSnapshot := n.number("rdb_saves") > 0 || n.number("rdb_last_load_keys_loaded") > 0
	switch {
	case x.emulated():
		return Finding{check, OK, "nothing is saved", ""}
	case appendOnly == "yes" || n.info["aof_enabled"] == "1":
		finding := Finding{check, OK, "a restart replays the append-only file, purges included", ""}
		if sync, _ := n.setting(ctx, "appendfsync"); sync != "always" {
			finding.Remedy = "Unless appendfsync is always, a crash of the machine can lose the last purges: run " + purgeAll + " after one."
		}
		return finding
	case schedule != "", !scheduleKnown && hasSnapshot:
		return Finding{check, Warning, "the server saves snapshots" + x.on(n) + ", so a restart brings back values that were purged since the last one", remedy}
	case hasSnapshot:
		return Finding{check, OK, "no snapshots are scheduled, but one was saved or loaded" + x.on(n), "Delete its file, or a restart brings back purged values."}
	case scheduleKnown:
		return Finding{check, OK, "nothing is saved, so a restart brings no purged value back", ""}
	case n.info["rdb_saves"] != "":
		return Finding{check, OK, "no snapshot has been saved since the server started", `CONFIG GET is not allowed, so make sure that the server has 'save ""'.`}
	}
	return Finding{check, Unknown, "the server does not tell whether it saves snapshots" + x.on(n) + ", from which a restart brings back purged values", remedy}
}

// setting reads the node's configuration, which hosted services seldom allow.
func (n *node) setting(ctx context.Context, name string) (value string, known bool) {
	msg, err := n.run.Do(ctx, runner.Call{Command: "CONFIG", Args: []string{"GET", name}, Repeatable: true})
	if err != nil {
		return "", false
	}
	settings, _ := msg.AsStrMap()
	value, known = settings[name]
	return value, known
}
