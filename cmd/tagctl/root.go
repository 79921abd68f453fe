package main

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/connect"
	"github.com/tagevict/tagevict/internal/redis/entry"
)

// releaseVersion is set by the linker in a release.
var releaseVersion string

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
			if err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups()); err != nil {
				return withStatus(statusUsage, err)
			}
			return a.resolve(cmd.Flags().Changed)
		},
	}
	root.SetIn(a.stdin)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		if strings.HasPrefix(err.Error(), "unknown shorthand flag") {
			text, _, _ := strings.Cut(err.Error(), " in -") // the rest may be redis-cli's -aPASSWORD
			err = errors.New(text + "; put -- before an argument that starts with a dash")
		}
		return usagef("%w (see '%s --help')", err, cmd.CommandPath())
	})
	a.commonFlags(root)

	group := func(title string, commands ...func(*app) *cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, command := range commands {
			cmd := command(a)
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	group("Entries", purgeCommand, deleteCommand, setCommand, getCommand, loadCommand)
	group("Inspection", topCommand, tagsCommand, keysCommand, inspectCommand, historyCommand, auditCommand, statsCommand, namespacesCommand)
	group("Versions and manifests", bumpCommand, versionsCommand, manifestCommand)
	group("Events", publishCommand, watchCommand, serveCommand)
	group("PostgreSQL", pgCommand)
	group("Upkeep", doctorCommand, pruneCommand, migrateCommand, reshardCommand)
	root.AddCommand(demoCommand(a))
	a.addShellCommands(root)

	version := root.Flags().Bool("version", false, "print the version and the storage format")
	return runs(root, func(context.Context, []string) error {
		if *version {
			return a.printVersion()
		}
		return root.Help()
	})
}

func (a *app) commonFlags(root *cobra.Command) {
	flags, o := root.PersistentFlags(), &a.options
	flags.StringVarP(&a.namespace, "namespace", "n", "", "namespace `NAME` (default $TAGCTL_NAMESPACE or \"default\")")
	flags.BoolVar(&a.json, "json", false, "print the result as JSON")
	parsedFlag(flags, &a.timeout, "timeout", "give up after `DURATION` without progress (default "+a.timeout.String()+")", parseTimeout)
	parsedFlag(flags, &o.URL, "url", "server `URL` or host:port (default $TAGCTL_URL, $REDIS_URL or "+connect.DefaultURL+")", notEmpty)
	parsedFlag(flags, &o.PasswordFile, "password-file", "read the server's password from `FILE`", notEmpty)
	parsedFlag(flags, &o.SentinelMaster, "sentinel-master", "ask the Sentinels at --url for the primary called `NAME`", notEmpty)
	parsedFlag(flags, &o.SentinelUser, "sentinel-user", "log in to the Sentinels as `USER`", notEmpty)
	parsedFlag(flags, &o.SentinelPasswordFile, "sentinel-password-file", "read the Sentinels' password from `FILE`", notEmpty)
	parsedFlag(flags, &o.TLSCA, "tls-ca", "use TLS and trust only the authorities in PEM `FILE`", notEmpty)
	parsedFlag(flags, &o.TLSCert, "tls-cert", "use TLS with the client certificate in PEM `FILE`", notEmpty)
	parsedFlag(flags, &o.TLSKey, "tls-key", "PEM `FILE` with that certificate's key, if separate", notEmpty)
	_ = root.RegisterFlagCompletionFunc("namespace", a.completeNamespaces)
}

func (a *app) printVersion() error {
	version := releaseVersion
	if info, ok := debug.ReadBuildInfo(); ok {
		version = cmp.Or(version, info.Main.Version)
	}
	b := struct {
		Version  string `json:"version"`
		Format   int    `json:"format"`
		Go       string `json:"go"`
		Platform string `json:"platform"`
	}{cmp.Or(version, "(devel)"), entry.Version, runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
	return a.print(b, "tagctl %s (storage format %d, %s, %s)", b.Version, b.Format, b.Go, b.Platform)
}
