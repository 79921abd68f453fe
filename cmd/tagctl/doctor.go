package main

import (
	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/doctor"
)

func doctorCommands(a *app) []*cobra.Command {
	return []*cobra.Command{{
		Use:   "doctor",
		Short: "Check the server and a namespace, and say how to mend what is wrong",
		Long: `Check the server and its version, the eviction policy and the read mode that
follows, memory, what a restart would bring back, the server's commands and this
user's rights to them, the namespace's format and shards, its purge log, dead
memberships, entries that are missing from their tags' sets, the largest tags,
the balance of a Cluster, and the lag of each stream's consumer groups.

A finding is ok, unknown (doctor may not read it), a warning or a danger, and
comes with its remedy. The exit status is 1 if there is a danger.

Doctor writes nothing. It scans the keyspace, in bounded steps. Run it as the
services' own user, to check their rights and see their read mode.`,
		Example: `  tagctl doctor -n shop
  tagctl doctor --json | jq '.findings[] | select(.status != "ok")'`,
		Args: cobra.ExactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := a.connect(cmd.Context())
			if err != nil {
				return err
			}
			bar := a.progress("examining", 0)
			findings, err := doctor.Examine(cmd.Context(), client, doctor.Config{Namespace: a.namespace, Timeout: a.timeout, Progress: bar.set})
			bar.stop()
			if err == nil {
				err = a.printFindings(findings)
			}
			if err == nil && doctor.Worst(findings) == doctor.Danger {
				return errReported
			}
			return err
		},
	}}
}

func (a *app) printFindings(findings []doctor.Finding) error {
	if a.json {
		return a.printJSON(struct {
			place
			Status   doctor.Status    `json:"status"`
			Findings []doctor.Finding `json:"findings"`
		}{a.place(), doctor.Worst(findings), findings})
	}
	tally := map[doctor.Status]int{}
	table := a.table("STATUS", "CHECK", "FINDING")
	for _, finding := range findings {
		tally[finding.Status]++
		if table.row(finding.Status, finding.Check, finding.Message); finding.Remedy != "" {
			table.row("", "", "-> "+finding.Remedy)
		}
	}
	if err := table.flush(); err != nil {
		return err
	}
	a.printf("\nExamined %s: %s, %s, %d unknown.\n", a.where(),
		count(tally[doctor.Danger], "danger", "dangers"), count(tally[doctor.Warning], "warning", "warnings"), tally[doctor.Unknown])
	return nil
}
