package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/connect"
	"github.com/tagevict/tagevict/internal/redis/runner"
)

func rootCommand(a *app) *cobra.Command {
	root := &cobra.Command{
		Use:   "tagctl",
		Short: "Fill, inspect and purge tagged caches on Redis",
		Long: `tagctl fills, inspects and purges tagevict caches on Redis.

Exit status: 0 done, 1 failed or incomplete, 2 wrong usage or input, 3 not found.`,
		Example: `  tagctl demo
  tagctl --url redis://cache.internal:6379 -n shop purge product:42`,
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			if err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups(), checkNotEmpty(cmd)); err != nil {
				return commandLineError{err}
			}
			if null := cmd.Flags().Lookup("null"); a.json && null != nil && null.Changed && null.Usage == nullUsage {
				return commandLineError{errors.New("-0 and --json exclude each other")}
			}
			return a.resolve(cmd.Flags().Changed)
		},
	}
	version := root.Flags().Bool("version", false, "print the version")
	root.RunE = func(*cobra.Command, []string) error {
		if *version {
			return a.printBuild()
		}
		return root.Help()
	}
	root.SetIn(a.stdin)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return commandLineError{explainFlag(err)} })
	commonFlags(a, root)

	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	group("Entries", setCommand(a), getCommand(a), deleteCommand(a), loadCommand(a), purgeCommand(a))
	group("Inspection", tagsCommand(a), keysCommand(a), inspectCommand(a), historyCommand(a), auditCommand(a), statsCommand(a), namespacesCommand(a))
	group("Versions and manifests", append(versionCommands(a), manifestCommands(a)...)...)
	group("Events", eventCommands(a)...)
	group("PostgreSQL", pgCommand(a))
	group("Upkeep", append(doctorCommands(a), pruneCommand(a))...)
	root.AddCommand(demoCommand(a))
	a.addShellCommands(root)
	return root
}

func commonFlags(a *app, root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.StringVar(&a.options.URL, "url", "", "server `URL` or host:port (default $TAGCTL_URL, $REDIS_URL or "+connect.DefaultURL+")")
	flags.StringVarP(&a.namespace, "namespace", "n", "", "namespace `NAME` (default $TAGCTL_NAMESPACE or \"default\")")
	flags.BoolVar(&a.json, "json", false, "print the result as JSON")
	flags.DurationVar(&a.timeout, "timeout", runner.DefaultTimeout, "give up after `DURATION` without progress")
	flags.StringVar(&a.options.PasswordFile, "password-file", "", "read the server's password from `FILE`")
	flags.StringVar(&a.options.SentinelMaster, "sentinel-master", "", "ask the Sentinels at --url for the primary called `NAME`")
	flags.StringVar(&a.options.SentinelUser, "sentinel-user", "", "log in to the Sentinels as `USER`")
	flags.StringVar(&a.options.SentinelPasswordFile, "sentinel-password-file", "", "read the Sentinels' password from `FILE`")
	flags.StringVar(&a.options.TLSCA, "tls-ca", "", "use TLS and trust the authorities in PEM `FILE`")
	flags.StringVar(&a.options.TLSCert, "tls-cert", "", "use TLS with the client certificate in PEM `FILE`")
	flags.StringVar(&a.options.TLSKey, "tls-key", "", "PEM `FILE` with the client certificate's key")
	_ = root.RegisterFlagCompletionFunc("namespace", a.completeNamespaces)
}
