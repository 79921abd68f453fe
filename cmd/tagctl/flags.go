package main

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/spf13/cobra"
)

// notEmpty are the flags whose empty value would pass for their absence. It is
// an unset shell variable, and no wish for the default or for doing without TLS.
var notEmpty = []string{
	"url", "build", "password-file", "tls-ca", "tls-cert", "tls-key",
	"sentinel-master", "sentinel-user", "sentinel-password-file",
}

func checkNotEmpty(cmd *cobra.Command) error {
	for _, name := range notEmpty {
		if flag := cmd.Flags().Lookup(name); flag != nil && flag.Changed && flag.Value.String() == "" {
			return fmt.Errorf("--%s must not be empty", name)
		}
	}
	return nil
}

var flagFaults = []struct {
	fault *regexp.Regexp
	plain string
}{
	{regexp.MustCompile(`flag: time: .*`), "flag: it must be a duration with a unit, such as 30s"},
	{regexp.MustCompile(`flag: strconv.ParseInt: .*`), "flag: it must be a whole number"},
	{regexp.MustCompile(`^unknown shorthand flag: .*`), "$0; put -- before an argument that starts with a dash"},
}

// explainFlag rewords the flag parser's errors that speak of Go or lack a remedy.
func explainFlag(err error) error {
	for _, f := range flagFaults {
		if f.fault.MatchString(err.Error()) {
			return errors.New(f.fault.ReplaceAllString(err.Error(), f.plain))
		}
	}
	return err
}
