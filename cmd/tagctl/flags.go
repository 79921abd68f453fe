package main

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/loadfile"
	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/purgehistory"
)

// parsedFlag adds a flag that parse checks as it is read. value keeps what it has
// unless the flag is given.
func parsedFlag[T any](flags *pflag.FlagSet, value *T, name, usage string, parse func(string) (T, error)) {
	flags.Func(name, usage, func(text string) (err error) {
		*value, err = parse(text)
		return err
	})
}

// notEmpty is for a flag whose empty value would pass for its absence. That is an
// unset shell variable, and no wish for the default or for doing without TLS.
func notEmpty(text string) (string, error) {
	if text == "" {
		return "", errors.New("it must not be empty")
	}
	return text, nil
}

func wholeNumber(least int) func(string) (int, error) {
	return func(text string) (int, error) {
		if n, err := strconv.Atoi(text); err == nil && n >= least {
			return n, nil
		}
		return 0, fmt.Errorf("it must be a whole number, %d or more", least)
	}
}

func parseTimeout(text string) (time.Duration, error) {
	if timeout, err := time.ParseDuration(text); err == nil && timeout > 0 {
		return timeout, nil
	}
	return 0, errors.New("it must be a duration with a unit, such as 30s, and positive")
}

// parseWindow reads the value of --soft.
func parseWindow(text string) (time.Duration, error) {
	if window, err := loadfile.ParseTTL(text); err == nil && window > 0 && limits.SoftWindow(window) == nil {
		return window, nil
	}
	return 0, errors.New("it must be positive and at most 30 days, with a unit, such as 30s or 1d")
}

func streamNameFlag(cmd *cobra.Command) *string {
	name := limits.DefaultNamespace
	parsedFlag(cmd.Flags(), &name, "stream-name", "the event stream's `NAME` (default \"default\")", func(text string) (string, error) {
		if valid, err := limits.Namespace(text); err != nil || valid != text {
			return "", fmt.Errorf("it must be 1 to %d characters of A-Za-z0-9_.-", limits.MaxNamespace)
		}
		return text, nil
	})
	return &name
}

func (a *app) nullFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVarP(&a.null, "null", "0", false, "print only the names, each ended by NUL")
}

func (a *app) lazyFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&a.lazy, "lazy", false, "use only the lazy store")
}

func (a *app) yesFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVarP(&a.yes, "yes", "y", false, "do not ask first")
}

func (a *app) waitReplicasFlag(cmd *cobra.Command) {
	parsedFlag(cmd.Flags(), &a.replicas, "wait-replicas", "succeed only once `N` replicas hold the change", wholeNumber(0))
}

// changeFlags are those of every command that invalidates.
func (a *app) changeFlags(cmd *cobra.Command) {
	a.waitReplicasFlag(cmd)
	cmd.Flags().BoolVar(&a.allowMissing, "allow-missing", false, "succeed even if the namespace or store does not exist")
	parsedFlag(cmd.Flags(), &a.reason, "reason", "say why, as `TEXT` for the history", func(text string) (string, error) {
		if len(text) > purgehistory.MaxText {
			return "", fmt.Errorf("it must be at most %d bytes, got %d", purgehistory.MaxText, len(text))
		}
		return text, nil
	})
}
