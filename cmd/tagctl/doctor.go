package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/doctor"
)

func doctorCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the server and a namespace, and say how to mend what is wrong",
		Long: `Check the server, its eviction policy, memory and replication, this user's rights,
the namespace's format, shards and contents, and the lag of each stream's consumers.

A finding is ok, unknown (doctor may not read it), a warning or a danger, and
comes with its remedy. The exit status is 1 if there is a danger.

Doctor writes nothing. It scans the keyspace, in bounded steps. Run it as the
services' own user, to check their rights and see their read mode.`,
		Example: `  tagctl doctor -n shop
  tagctl doctor --json | jq '.findings[] | select(.status != "ok")'`,
	}
	return a.opens(cmd, readOnly, func(ctx context.Context, _ []string) error {
		findings, err := doctor.Examine(ctx, a.ns, a.progress("examining", 0).set)
		if err != nil {
			return err
		}
		err = a.printTable(struct {
			place
			Status   doctor.Status    `json:"status"`
			Findings []doctor.Finding `json:"findings"`
		}{a.place(), doctor.Worst(findings), findings}, func(t *table) { a.describeFindings(t, findings) })
		if err == nil && doctor.Worst(findings) == doctor.Danger {
			return errReported
		}
		return err
	})
}

func (a *app) describeFindings(t *table, findings []doctor.Finding) {
	tally := map[doctor.Status]int{}
	t.row("STATUS", "CHECK", "FINDING")
	for _, finding := range findings {
		tally[finding.Status]++
		if t.row(finding.Status, finding.Check, finding.Message); finding.Remedy != "" {
			t.row("", "", "-> "+finding.Remedy)
		}
	}
	t.linef("\nExamined %s: %s, %s, %d unknown.", a.where(),
		count(tally[doctor.Danger], "danger", "dangers"), count(tally[doctor.Warning], "warning", "warnings"), tally[doctor.Unknown])
}
